"""Users' text in the CSV files that we write."""

from __future__ import annotations

from collections.abc import Iterable


def text_cell(text: str) -> str:
    """Return a CSV cell, quoted if need be, that a spreadsheet never takes for a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r", "\n")):
        text = "'" + text
    # Some locales split at semicolons or tabs, which would start a new cell.
    if any(mark in text for mark in ',;"\t\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text


def csv_line(cells: Iterable[str | float | None]) -> str:
    """Return a line of CSV, with its end. Strings stay text, and None is an empty cell."""
    shown = (text_cell(c) if isinstance(c, str) else "" if c is None else str(c) for c in cells)
    return ",".join(shown) + "\n"
