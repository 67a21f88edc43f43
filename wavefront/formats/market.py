"""Matrix Market files (Boisvert, Pozo and Remington, "The Matrix Market exchange formats")."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from wavefront.errors import InputError, Place
from wavefront.explicit.generator import Triplets, check_square
from wavefront.explicit.limits import check_size
from wavefront.explicit.listing import Legend
from wavefront.formats.text.decimals import integer, real
from wavefront.formats.text.lines import Lines
from wavefront.formats.text.records import Record, Records, parser
from wavefront.matrix.ragged import add_up
from wavefront.util.arrays import Floats, Ints
from wavefront.util.messages import shown

INIT_COMMENT = "% wavefront format 1: the initial state is "

_BANNER = (
    ("object", ("matrix",)),
    ("format", ("coordinate", "array")),
    ("field", ("real", "integer", "double", "unsigned-integer")),
    ("symmetry", ("general", "symmetric")),
)


@dataclass(frozen=True, slots=True)
class _Header:
    """What a file says before its entries."""

    rows: int
    columns: int
    entries: int
    dense: bool
    symmetric: bool
    initial: int | None


def read_market(lines: Lines) -> tuple[Triplets, Legend]:
    """Read a chain from a Matrix Market file."""
    header = _header(lines)
    check_square((header.rows, header.columns), lines.place)
    entries = _entries(lines, header)
    labels = {} if header.initial is None else {"init": np.array([header.initial - 1])}
    return entries, Legend(range(1, header.rows + 1), labels=labels)


def read_market_vector(lines: Lines) -> Floats:
    """Read a Matrix Market file of one row or one column."""
    header = _header(lines)
    if min(header.rows, header.columns) != 1:
        size = f"{header.rows} x {header.columns}"
        raise InputError(f"a single row or column is needed, not {size}", lines.place)
    entries = _entries(lines, header)
    return add_up(entries.row + entries.column, entries.value, entries.states)


def _header(lines: Lines) -> _Header:
    initial = None
    with lines.blamed():
        banner = next((line for line in lines if line.strip()), "").lower().split()
        if len(banner) != 5 or banner[0] not in ("%%matrixmarket", "%matrixmarket"):
            example = "%%MatrixMarket matrix coordinate real general"
            raise InputError(f"the first line must be a banner such as '{example}'")
        for word, (what, known) in zip(banner[1:], _BANNER, strict=True):
            if word not in known:
                wanted = " or ".join(known[:2])
                raise InputError(f"the {what} is {shown(word)}, but rates need {wanted}")
        for line in map(str.strip, lines):
            if found := re.fullmatch(INIT_COMMENT + "([0-9]{1,10})", line):
                initial = int(found[1])
            elif line and not line.startswith("%"):
                break
        else:
            raise InputError("the file ends before the line with the matrix's size")
        dense, symmetric = banner[2] == "array", banner[4] == "symmetric"
        size = [integer(word) for word in line.split()]
        if len(size) != 3 - dense or min(size) < 0:
            wanted = "rows and columns" if dense else "rows, columns and entries"
            raise InputError(f"expected the numbers of {wanted}, not {shown(line)}")
        rows, columns = size[:2]
        if initial is not None and not 1 <= initial <= rows:
            raise InputError(f"the initial state {initial}, named above, does not exist")
    if symmetric:
        check_square((rows, columns), lines.place)
    entries = (rows * (rows + 1) // 2 if symmetric else rows * columns) if dense else size[2]
    return _Header(rows, columns, entries, dense, symmetric, initial)


def _entries(lines: Lines, header: _Header) -> Triplets:
    states, source = max(header.rows, header.columns), lines.source
    check_size(states, header.entries * (1 + header.symmetric), lines.place)
    row: Ints
    column: Ints
    if header.dense:
        records = Records(lines, "r", "entries", header.entries).read(_values)
        origin = np.flatnonzero(records.reals)
        value = records.reals[origin]
        if header.symmetric:  # column k starts on the diagonal
            start = np.cumsum(np.arange(states + 1, 1, -1)) - (states + 1)
            column = np.searchsorted(start, origin, side="right") - 1
            row = column + origin - start[column]
        else:
            column, row = np.divmod(origin, header.rows)
    else:
        records = Records(lines, "i i r", "entries", header.entries).read(_coordinates)
        row = records.require_within(0, 1, header.rows, "row")
        column = records.require_within(1, 1, header.columns, "column")
        value, origin = records.reals, None
    if header.symmetric:
        if (row < column).any() and (row > column).any():
            cause = "a symmetric matrix lists one triangle only; if this is all of it, say general"
            raise InputError(cause, Place(source, records.line(int((row < column).argmax()))))
        both = np.concatenate([np.arange(len(row)), np.flatnonzero(row != column)])
        mirrored = both[len(row) :]
        row, column = np.append(row, column[mirrored]), np.append(column, row[mirrored])
        value, origin = value[both], both if origin is None else origin[both]

    def line(entry: int) -> int:
        return records.line(entry if origin is None else int(origin[entry]))

    return Triplets(states, row, column, value, source, lambda state: state + 1, line)


def _values(line: str) -> list[Record]:
    return [(real(word),) for word in line.partition("%")[0].split()]


_coordinates = parser("%", 3, "a row, a column and a value")
