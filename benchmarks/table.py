"""Printing the comparisons, as rows of Markdown tables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import median


def heading(title: str, *columns: str) -> None:
    """Start a table."""
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: str) -> None:
    """Print a row."""
    print("| " + " | ".join(cells) + " |", flush=True)


def spread(values: Sequence[float], unit: str = "") -> str:
    """Show the median, and the least and the greatest if there are several."""
    ends = f" ({_short(min(values))} to {_short(max(values))})" if len(values) > 1 else ""
    return _short(median(values)) + unit + ends


def ratios(theirs: Sequence[float], ours: Sequence[float]) -> list[float]:
    """Divide run by run."""
    return [a / b for a, b in zip(theirs, ours, strict=True)]


def verdict(values: Sequence[float], least: float = 0, most: float = math.inf) -> str:
    """State the target, and whether the median misses it."""
    wanted = f"at least {least:g}" if least else f"at most {most:g}"
    return wanted if least <= median(values) <= most else f"{wanted}: **missed**"


def gigabytes(size: float) -> str:
    """Write a number of bytes in GB."""
    return f"{size / 1e9:.2f} GB"


def _short(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:#.3g}".rstrip(".")
