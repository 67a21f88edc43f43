"""Telling a list of edges from a square table, and reading the latter."""

from __future__ import annotations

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

_DASHES = ("-", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}", "*")  # for a diagonal left open


def read_table(lines: Lines) -> tuple[Triplets, Legend]:
    sheet = Sheet(lines)
    for k, row in enumerate(sheet.sample):
        if None not in (columns := columns_of(row.cells)):
            return read_edges(sheet, sheet.sample[:k], row, columns)

    start = _first_data(sheet.sample)
    if start is None:
        cause = "expected rows of from, to and rate, or a square table of rates"
        raise sheet.error(sheet.sample[-1].line, f"{cause}, not {sheet.text(sheet.sample[-1])}")
    above, rows = sheet.sample[:start], sheet.sample[start:]
    header = above[-1] if above and len(above[-1].cells) > 1 else None
    widths = [len(row.cells) for row in rows]
    narrow = max(set(widths), key=widths.count) == 3 and len(rows) > 4
    if not narrow and (square := _square(sheet, above, rows)):
        return square
    if header is None or sum(map(bool, header.cells)) < 3:
        return read_edges(sheet, above, None, (None, None, None))
    return read_edges(sheet, above[:-1], header, columns_of(header.cells))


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


def _square(sheet: Sheet, above: list[Row], sample: list[Row]) -> tuple[Triplets, Legend] | None:
    """Read the table if it is square. It has names above it, on its left, both or neither."""
    rows = list(sheet.rows(sample[0].line - 1))
    if all(
        len(row.cells) > 2 and _is_entry(row.cells[0]) and not _is_entry(row.cells[-1])
        for row in rows
    ):
        rows = [
            row._replace(cells=[row.cells[-1], *row.cells[:-1]]) for row in rows
        ]  # names on the right
    keys = [row.cells[0] for row in rows]
    width = max(len(row.cells) for row in rows)

    # Names above and on the left. The first rows may hold no number, and numbers may be names.
    for k in reversed(range(len(above) + 1)):
        top, *body = above[k:] + rows
        left = [row.cells[0] for row in body]
        if k < len(above):
            for names in (top.cells[1:], top.cells):
                if len(names) > 1 and set(names) == set(left):
                    return _read(sheet, above[:k], names, body, left)
        elif sorted(top.cells[1:]) == sorted(left) and len(set(left)) == len(left) > 1:
            bare = not top.cells[0] or number_of(top.cells[0]) is None
            if bare and (width != 3 or _open_diagonal(body, 1)):
                return _read(sheet, above, top.cells[1:], body, left)

    header = above[-1] if above and len(above[-1].cells) > 1 else None
    names = [cell.lstrip("# ") for cell in header.cells] if header else []
    if header and not names[0] and not header.cells[0].startswith("#"):
        return _read(sheet, above[:-1], names[1:], rows, keys)
    if not rows[0].cells[0] and all(rows[0].cells[1:]) and all(keys[1:]) and len(rows) != width:
        return _read(sheet, above, rows[0].cells[1:], rows[1:], keys[1:])

    if not any(map(_is_entry, keys)):  # names on the left
        numeric = all(_is_entry(cell) for row in rows for cell in row.cells[1:])
        if header and len(set(map(folded, names)) & set(map(folded, keys))) > 1:
            if len(names) == width:  # one heads the names
                names = names[:-1] if folded(names[0]) in map(folded, keys) else names[1:]
            return _read(sheet, above[:-1], names, rows, keys)
        if numeric and len(rows) == width - 1 and (width != 3 or _open_diagonal(rows, 1)):
            return _read(sheet, above, keys, rows, keys)
        return None

    counted = [number_of(cell) for cell in rows[0].cells] in (
        [*range(width)],
        [*range(1, width + 1)],
    )
    if counted and len(rows) == width + 1 and not header:  # pandas numbers the columns
        names, rows = rows[0].cells, rows[1:]
    elif (
        header
        and len(names) == len(rows)
        and sum(role is not None for role in columns_of(names)) < 2
    ):
        above = above[:-1]
    else:
        names = []
    if width == 3 and (len(rows) != 3 or not _open_diagonal(rows, 0)):
        return None
    if width == 3 and all(len(r.cells) == 3 and _is_edge(r.cells) for r in rows):
        cause = "this may be a square table or a list of edges; add the header from,to,rate,"
        raise sheet.error(rows[0].line, f"{cause} or name the states above and on the left")
    if len(rows) > 2 * width > 6:
        return None
    return _read(sheet, above, names or None, rows, None)


def _is_entry(cell: str) -> bool:
    return not cell or cell in _DASHES or is_numeric(cell)


def _open_diagonal(rows: list[Row], skip: int) -> bool:
    """Say whether no entry of the diagonal is positive."""
    cells = (row.cells[k + skip] for k, row in enumerate(rows) if k + skip < len(row.cells))
    return all(
        cell.startswith(_DASHES) or not cell.lower().partition("e")[0].strip("+0.,")
        for cell in cells
    )


def _is_edge(cells: list[str]) -> bool:
    ends = [number_of(cell) for cell in cells[:2]]
    return all(end is not None and end >= 0 for end in ends) and not cells[2].startswith(_DASHES)


def _read(
    sheet: Sheet,
    titles: list[Row],
    names: Sequence[str] | None,
    rows: list[Row],
    left: Sequence[str] | None,
) -> tuple[Triplets, Legend]:
    """Read rows under these names of the columns. If they have names too, `left` lists them."""
    states = len(names) if names else max(len(row.cells) for row in rows)
    if not names and states < len(rows) <= rows[0].written:  # the last columns are empty
        states = len(rows)
    if len(rows) != states:
        cause = (
            f"a square table with {states} columns needs {states} rows, but {len(rows)} were found"
        )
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
