"""Subtraction-free LU factors of many small systems of rates, which stand side by side.

With the rates R among some states and their exit rates D, elimination in index order gives
D - R = (P - L) P^-1 (P - U), where L and U are not negative. As in the method of Grassmann, Taksar
and Heyman, a pivot in P is the sum of what still leaves its state, never a difference.

A *line* is a row of L or a column of U. During elimination it is stored in full from its first
entry up to the diagonal, which is all the room that fill can take.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wavefront.errors import TooLargeError
from wavefront.matrix.ragged import starts_of
from wavefront.util.arrays import Floats, Int32s, Int64s, Ints
from wavefront.util.jit import helper, kernel
from wavefront.util.memory import require_memory
from wavefront.util.pointers import Addressable, opener, shifted

MAX_WORK = 1e11  # multiply-adds
_TASK = "factorising the tiles for bgs (--bgs-variable or more --blocks would make them smaller)"
_PACKING_BYTES = 40  # for each entry of a factor


class FactorArrays(NamedTuple):
    """Sparse LU factors: the two triangles without their diagonals, and the pivots."""

    lower_start: Int64s  # by line
    lower_gap: Int32s  # how far before the diagonal the entry is
    lower: Floats
    upper_start: Int64s
    upper_gap: Int32s
    upper: Floats
    inverse: Floats  # of the pivots; 0 for the last state of a closed set, and for an absent one


open_factors = opener(FactorArrays)


def factorise(row: Ints, column: Ints, rates: Floats, leak: Floats) -> Addressable[FactorArrays]:
    """Factorise the transpose of D - R. `leak` is each state's rate out of its system."""
    size, states = len(leak), np.arange(len(leak))
    left, top = states.copy(), states.copy()
    np.minimum.at(left, row, column)
    np.minimum.at(top, column, row)
    _require_room(left, top)
    parts = []
    for first, line, place in ((left, row, column), (top, column, row)):
        start, mine = starts_of(states - first), place < line
        values = np.zeros(start[-1])
        np.add.at(values, (start[line + 1] - line + place)[mine], rates[mine])
        parts.append((start, values))
    reach, inverse = states.copy(), np.zeros(size)
    np.maximum.at(reach, np.minimum(left, top), states)
    reach = np.maximum.accumulate(reach)
    _eliminate(*parts[0], *parts[1], reach, leak.copy(), np.empty(size, np.int64), inverse)
    upper, lower = (_packed(*part) for part in parts)  # transposing swaps them
    return Addressable(FactorArrays(*lower, *upper, inverse))


def _require_room(left: Ints, top: Ints) -> None:
    rows, columns = (np.cumsum(np.bincount(end, minlength=len(end)) - 1.0) for end in (left, top))
    require_memory(8 * (rows.sum() + columns.sum()), _TASK)
    if (work := (rows * columns).sum()) > MAX_WORK:
        raise TooLargeError(
            f"{_TASK} takes up to {work:.1e} operations, past the limit of {MAX_WORK:.0e}"
        )


def _packed(start: Ints, values: Floats) -> tuple[Int64s, Int32s, Floats]:
    """Drop the zeros, which are most of a typical line."""
    require_memory(_PACKING_BYTES * int(np.count_nonzero(values)), _TASK)
    kept = np.flatnonzero(values)
    packed = np.searchsorted(kept, start)
    gap = np.repeat(start[1:], np.diff(packed)) - kept
    return packed, gap.astype(np.int32), values[kept]


@kernel
def _eliminate(
    lower_start: Ints,
    lower: Floats,
    upper_start: Ints,
    upper: Floats,
    reach: Ints,  # the last state whose row or column goes back this far
    leak: Floats,
    targets: Ints,
    inverse: Floats,
) -> None:
    for k in range(leak.size):
        pivot, count = leak[k], 0
        for j in range(k + 1, reach[k] + 1):
            at = upper_start[j + 1] - j + k
            if at >= upper_start[j] and upper[at] != 0:
                pivot += upper[at]
                targets[count] = j
                count += 1
        if pivot == 0:
            continue
        inverse[k] = 1 / pivot
        for i in range(k + 1, reach[k] + 1):
            row = lower_start[i + 1] - i
            if row + k >= lower_start[i] and lower[row + k] != 0:
                share = lower[row + k] / pivot
                leak[i] += share * leak[k]
                for target in range(count):
                    j = targets[target]
                    column = upper_start[j + 1] - j
                    if j < i:
                        lower[row + j] += share * upper[column + k]
                    elif j > i:
                        upper[column + i] += share * upper[column + k]


@helper
def substitute(
    factors: FactorArrays, first: int, size: int, old: Floats, x: Floats, scratch: Floats
) -> None:
    """Solve the system of the states from `first` on. `x` comes with its right-hand side.

    A state without a pivot takes its `old` value.
    """
    inverse = shifted(factors.inverse, first)
    for i in range(size):
        total = x[i]
        for at in range(factors.lower_start[first + i], factors.lower_start[first + i + 1]):
            total += factors.lower[at] * scratch[i - factors.lower_gap[at]]
        x[i], scratch[i] = total, total * inverse[i]
    for i in range(size - 1, -1, -1):
        value = x[i] = x[i] * inverse[i] if inverse[i] else old[i]
        for at in range(factors.upper_start[first + i], factors.upper_start[first + i + 1]):
            x[i - factors.upper_gap[at]] += factors.upper[at] * value
