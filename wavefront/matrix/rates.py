"""A part of a chain as a plain list of transitions, for elimination."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavefront.matrix.expansion import rows_of
from wavefront.matrix.tiled import TiledMatrix
from wavefront.util.arrays import Floats, Ints

Numbers = NDArray[Any]  # real, or complex with a scaled derivative as the imaginary part


@dataclass(frozen=True, slots=True, eq=False)
class Rates:
    """A square matrix as coordinates. A row is a source. Entries in one position add up, and
    those on the diagonal are ignored."""

    size: int
    row: Ints
    column: Ints
    value: Numbers

    @classmethod
    def from_dense(cls, matrix: Numbers) -> Rates:
        row, column = np.nonzero(matrix)
        return cls(len(matrix), row, column, matrix[row, column])


def restrict(matrix: TiledMatrix, indices: Ints) -> tuple[Rates, Floats]:
    """Return the rates among these states (ascending), and each one's rate to all others."""
    row, target, value = rows_of(matrix, indices)
    column = _find(indices, target)
    inside = column >= 0
    leak = sums(row[~inside], value[~inside], len(indices))
    return Rates(len(indices), row[inside], column[inside], value[inside]), leak


def sums(group: Ints, values: Numbers, groups: int) -> Numbers:
    """Add up the values by group."""
    total = np.zeros(groups, np.result_type(values, np.float64))
    np.add.at(total, group, values)
    return total


def _find(indices: Ints, wanted: Ints) -> Ints:
    """Return the place of each wanted state in the ascending `indices`, or -1."""
    place = np.searchsorted(indices, wanted)
    return np.where(np.append(indices, -1)[place] == wanted, place, -1)
