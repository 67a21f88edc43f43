"""Subtraction-free LU factors of many small systems of rates, each kept within its envelope.

With the rates R among some states and their exit rates D, elimination in index order gives
D - R = (P - L) P^-1 (P - U), where L and U are not negative. As in the method of Grassmann, Taksar
and Heyman, a pivot in P is the sum of what still leaves its state, never a difference.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wavefront.arrays import Floats, Int64s, Ints
from wavefront.jit import helper, kernel
from wavefront.matrix.pointers import Addressable, opener
from wavefront.matrix.ragged import starts_of


class SkylineArrays(NamedTuple):
    """A row of L, or a column of U, is stored from its first entry up to the diagonal."""

    lower_start: Int64s
    lower: Floats
    upper_start: Int64s
    upper: Floats
    inverse: Floats  # of the pivots; 0 for the last state of a closed set, and for an absent one


open_skyline = opener(SkylineArrays)


class Envelope:
    """The room that the factors of a matrix with these entries, all off the diagonal, take."""

    def __init__(self, size: int, row: Ints, column: Ints) -> None:
        self._row, self._column = row, column
        self._left, self._top = np.arange(size), np.arange(size)
        np.minimum.at(self._left, row, column)
        np.minimum.at(self._top, column, row)
        self._starts = [starts_of(np.arange(size) - first) for first in (self._left, self._top)]

    @property
    def nbytes(self) -> int:
        return sum(8 * int(start[-1]) for start in self._starts)

    @property
    def work(self) -> float:
        """The most multiply-adds that elimination takes."""
        size = len(self._left)
        rows, columns = (
            np.cumsum(np.bincount(first, minlength=size) - 1.0) for first in (self._left, self._top)
        )
        return float((rows * columns).sum())

    def factors(self, rates: Floats, leak: Floats, transposed: bool) -> Addressable[SkylineArrays]:
        """Factorise D - R, or its transpose. `leak` is each state's rate out of the system."""
        row, column, size = self._row, self._column, len(leak)
        parts = []
        for start, line, place in zip(self._starts, (row, column), (column, row), strict=True):
            mine, values = place < line, np.zeros(start[-1])
            np.add.at(values, (start[line + 1] - line + place)[mine], rates[mine])
            parts.append((start, values))
        reach, inverse = np.arange(size), np.zeros(size)
        np.maximum.at(reach, np.minimum(self._left, self._top), np.arange(size))
        reach = np.maximum.accumulate(reach)
        _eliminate(*parts[0], *parts[1], reach, leak.copy(), np.empty(size, np.int64), inverse)
        lower, upper = parts[::-1] if transposed else parts
        return Addressable(SkylineArrays(*lower, *upper, inverse))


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
def substitute(factors: SkylineArrays, first: int, size: int, old: Floats, x: Floats) -> None:
    """Solve the system of the states from `first` on. `x` comes with its right-hand side.

    A state without a pivot takes its `old` value.
    """
    for i in range(size):
        total, end = x[i], factors.lower_start[first + i + 1]
        for at in range(factors.lower_start[first + i], end):
            total += factors.lower[at] * x[i + at - end]
        x[i] = total * factors.inverse[first + i]
    for i in range(size - 1, -1, -1):
        if factors.inverse[first + i] == 0:
            x[i] = old[i]
        value, end = x[i], factors.upper_start[first + i + 1]
        for at in range(factors.upper_start[first + i], end):
            x[i + at - end] += factors.inverse[first + i + at - end] * factors.upper[at] * value
