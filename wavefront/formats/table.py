"""Telling a list of edges from a square table, and reading the latter."""

from __future__ import annotations

import logging
import re
from array import array
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from wavefront.formats.decimals import shown
from wavefront.formats.edges import columns_of, read_edges
from wavefront.formats.generator import Triplets
from wavefront.formats.limits import check_size
from wavefront.formats.lines import Lines
from wavefront.formats.listing import Legend
from wavefront.formats.naming import folded, named_legend, number_of
from wavefront.formats.sheet import Row, Sheet, is_numeric

_Parsed = tuple[Triplets, Legend]

_DASHES = ("-", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}", "*")  # for a diagonal left open


def read_table(lines: Lines, transposed: bool = False) -> _Parsed:
    sheet = Sheet(lines)
    for k, row in enumerate(sheet.sample):
        if None not in columns_of(row.cells):
            if sheet.separator != "," and _rows_are_counted(row, sheet.sample[k + 1 :]):
                row = row._replace(cells=["", *row.cells])
            return read_edges(sheet, sheet.sample[:k], row, columns_of(row.cells))
    if all(
        len(cells) == 1 and re.search("[,;\t].*[,;\t]", cells[0]) for _, cells, _ in sheet.sample
    ):
        cause = f"each row is a single cell in quotes, as {sheet.text(sheet.sample[0])}"
        raise sheet.error(sheet.sample[0].line, f"{cause}; split them into columns")

    start = _first_data(sheet.sample)
    if start is None:
        cause = "expected rows of from, to and rate, or a square table of rates"
        raise sheet.error(sheet.sample[-1].line, f"{cause}, not {sheet.text(sheet.sample[-1])}")
    above, rows = sheet.sample[:start], sheet.sample[start:]
    header, widths = _header(above), [len(row.cells) for row in rows]
    narrow = max(set(widths), key=widths.count) == 3 and len(rows) > 4 and len(header) < 5
    if not narrow and (square := _square(sheet, above, list(sheet.rows(rows[0].line - 1)))):
        for line, (corner, *_), _ in sheet.sample[: start + 1]:
            if re.match(r"(?i)to\W+from\b", corner) and not transposed:
                logging.getLogger("wavefront").warning(
                    f"{sheet.source}:{line}: the corner says {shown(corner)}, but each row is read "
                    "as a source; if the columns are, use --transposed."
                )
        return square
    if sum(map(bool, header)) < 3:
        return read_edges(sheet, above, None, (None, None, None))
    return read_edges(sheet, above[:-1], above[-1], columns_of(header))


def _rows_are_counted(header: Row, rows: list[Row]) -> bool:
    """R's write.table numbers the rows, and gives that column no heading."""
    return all(
        len(row.cells) == len(header.cells) + 1 and row.cells[0] == str(number)
        for number, row in enumerate(rows, 1)
    )


def _header(above: list[Row]) -> list[str]:
    return above[-1].cells if above and len(above[-1].cells) > 1 else []


def _first_data(sample: list[Row]) -> int | None:
    """Find the first row below the titles and the header. A title may hold a number too."""
    for k, (header, row) in enumerate(pairwise(sample), 1):
        names = header.cells[1:]
        if not header.cells[0] and row.cells[0] in names and not any(map(_is_entry, names)):
            return k
    wide = len(sample[-1].cells) > 2
    for k, (_, cells, written) in enumerate(sample):
        short = wide and written == 2 and not is_numeric(cells[0])
        if not short and not cells[0].startswith("#") and any(map(is_numeric, cells[1:])):
            return k
    return None


def _square(sheet: Sheet, above: list[Row], rows: list[Row]) -> _Parsed | None:
    """Read the table if it is square. It has names above it, beside it, both or neither."""
    if all(len(c) > 2 and _is_entry(c[0]) and not _is_entry(c[-1]) for _, c, _ in rows):
        # The names are on the right.
        rows = [row._replace(cells=[row.cells[-1], *row.cells[:-1]]) for row in rows]
    if chain := _named_twice(sheet, above, rows):
        return chain
    if any(_is_entry(row.cells[0]) for row in rows):
        return _unnamed_rows(sheet, above, rows)
    return _named_rows(sheet, above, rows)


def _named_twice(sheet: Sheet, above: list[Row], rows: list[Row]) -> _Parsed | None:
    """The same names head the columns and the rows, or else an empty corner says they should."""
    for k in reversed(range(len(above))):  # the first rows may hold no number
        top, *body = above[k:] + rows
        for names in (top.cells[1:], top.cells):
            if len(names) > 1 and set(names) == set(_keys(body)):
                return _read(sheet, above[:k], names, body, _keys(body))
    if (header := _header(above)) and not header[0]:
        return _read(sheet, above[:-1], header[1:], rows, _keys(rows))

    # The names may be numbers.
    (corner, *names), body = rows[0].cells, rows[1:]
    same = len(set(names)) > 1 and sorted(names) == sorted(_keys(body))
    if same and number_of(corner) is None and (len(names) > 2 or _open_diagonal(body, 1)):
        return _read(sheet, above, names, body, _keys(body))
    if not corner and all(names) and all(_keys(body)) and len(body) != len(names):
        return _read(sheet, above, names, body, _keys(body))
    return None


def _named_rows(sheet: Sheet, above: list[Row], rows: list[Row]) -> _Parsed | None:
    keys, names, width = _keys(rows), _header(above), max(len(row.cells) for row in rows)
    if len(set(map(folded, names)) & set(map(folded, keys))) > 1:
        if len(names) == width:  # one heads the names
            names = names[:-1] if folded(names[0]) in map(folded, keys) else names[1:]
        return _read(sheet, above[:-1], names, rows, keys)
    if len(rows) != width - 1 or not all(_is_entry(c) for row in rows for c in row.cells[1:]):
        return None
    if (
        width == 3
        and not _open_diagonal(rows, 1)
        and all(_is_state(c) for r in rows for c in r.cells[1:2])
    ):
        return None
    return _read(sheet, above, keys, rows, keys)


def _unnamed_rows(sheet: Sheet, above: list[Row], rows: list[Row]) -> _Parsed | None:
    names, width = [cell.lstrip("# ") for cell in _header(above)], max(len(r.cells) for r in rows)
    if width == 3 and sum(role is not None for role in columns_of(names)) > 1:
        return None
    first = [number_of(cell) for cell in rows[0].cells]
    counted = first in ([*range(width)], [*range(1, width + 1)])
    if counted and len(rows) == width + 1 and not names:  # pandas numbers the columns
        names, rows = rows[0].cells, rows[1:]
    elif len(names) in (len(rows), width):
        above = above[:-1]
    else:
        names = []
    ends = [cell for row in rows for cell in row.cells[:2]]
    if width == 3 and not all(map(_is_entry, ends)):
        return None
    if width == 3 and all(map(_is_state, ends)):
        if len(rows) != 3 or not _open_diagonal(rows, 0):
            return None
        if all(len(cells) == 3 and not cells[2].startswith(_DASHES) for _, cells, _ in rows):
            cause = "this may be a square table or a list of edges; add the header from,to,rate,"
            raise sheet.error(rows[0].line, f"{cause} or name the states above and on the left")
    return None if len(rows) > 2 * width > 6 else _read(sheet, above, names or None, rows, None)


def _keys(rows: list[Row]) -> list[str]:
    return [row.cells[0] for row in rows]


def _is_state(cell: str) -> bool:
    return number_of(cell) is not None and not cell.startswith("-")


def _is_entry(cell: str) -> bool:
    return not cell or cell in _DASHES or is_numeric(cell)


def _open_diagonal(rows: list[Row], skip: int) -> bool:
    """Say whether no entry of the diagonal is positive."""
    cells = (row.cells[k + skip] for k, row in enumerate(rows) if k + skip < len(row.cells))
    return all(
        cell.startswith(_DASHES) or not cell.lower().partition("e")[0].strip("+0.,")
        for cell in cells
    )


def _read(
    sheet: Sheet,
    titles: list[Row],
    names: Sequence[str] | None,
    rows: list[Row],
    left: Sequence[str] | None,
) -> _Parsed:
    """Read rows under these names of the columns. If they have names too, `left` lists them."""
    states = len(names) if names else max(len(row.cells) for row in rows)
    if not names and states < len(rows) <= rows[0].written:  # the last columns are empty
        states = len(rows)
    if len(rows) != states:
        cause = f"a square table with {states} columns needs {states} rows, "
        cause += f"but {len(rows)} were found"
        cause += f", on lines {rows[0].line} to {rows[-1].line}" if len(rows) > 1 else ""
        raise sheet.error(0, f"{cause}; a list of edges needs the header from,to,rate")
    check_size(states, 0, sheet.lines.place)
    if names and left:  # a heading may be in another case than its row
        if list(names) == [f"V{k}" for k in range(1, states + 1)]:  # R's for no name
            names = names if set(names) == set(left) else left
        exact, spelling = set(left), {folded(name): name for name in left}
        names = [name if name in exact else spelling.get(folded(name), name) for name in names]
    column_of = {name: k for k, name in enumerate(names or ())}
    if names and (len(column_of) < states or "" in column_of):
        raise sheet.error(rows[0].line, "each column of a square table needs a name of its own")
    sheet.skip(titles, sure=bool(names))

    unused, sources = dict(column_of), []
    cell_ids: dict[str, int] = {}
    entries = array("q")  # row of the table, column, cell
    for k, row in enumerate(rows):
        if left is not None and left[k] not in unused:
            cause = "occurs twice" if left[k] in column_of else "has no column"
            raise sheet.error(row.line, f"the row {shown(left[k])} {cause}")
        sources.append(k if left is None else unused.pop(left[k]))
        cells, written = (
            (row.cells, row.written) if left is None else (row.cells[1:], row.written - 1)
        )
        if len(cells) > states or written < states:
            cause = f"expected {states} entries, but {len(cells)} were found in {sheet.text(row)}"
            raise sheet.error(row.line, cause)
        for j, cell in enumerate(cells):
            if cell and cell != "0" and not (cell in _DASHES and j == sources[-1]):
                entries.extend((k, j, cell_ids.setdefault(cell, len(cell_ids))))
    written_row, column, cell_id = np.array(entries, np.int64).reshape(-1, 3).T

    def line(entry: int) -> int:
        return rows[written_row[entry]].line

    value = sheet.numbers(list(cell_ids), lambda k: line(int((cell_id == k).argmax())), "rate")[
        cell_id
    ]
    legend, position = Legend(range(states)), np.arange(states)
    if names:  # the states are in the order of the rows
        legend, by_row = named_legend([names[source] for source in sources], sheet.source)
        if len(legend.numbers) < states:
            raise sheet.error(rows[0].line, "two columns have the same number")
        position[sources] = by_row
    ends = position[np.array(sources)[written_row]], position[column]
    return Triplets(states, *ends, value, sheet.source, legend.name, line), legend
