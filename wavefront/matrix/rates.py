"""A part of a chain as a plain list of transitions, on the first rank."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavefront.matrix.expansion import rows_of
from wavefront.matrix.ragged import add_up
from wavefront.matrix.tiled import TiledMatrix
from wavefront.util.arrays import Bools, Floats, Ints

Numbers = NDArray[Any]  # real, or complex with a scaled derivative as the imaginary part


@dataclass(frozen=True, slots=True, eq=False)
class Rates:
    """A sparse square matrix as coordinates, in which a row is a source.

    Entries in one position add up. As rates, those on the diagonal are ignored.
    """

    size: int
    row: Ints
    column: Ints
    value: Numbers

    @classmethod
    def from_dense(cls, matrix: Numbers) -> Rates:
        row, column = np.nonzero(matrix)
        return cls(len(matrix), row, column, matrix[row, column])

    def components(self, among: Bools | None = None) -> Ints:
        """Number the connected parts, by the transitions `among` those states."""
        a, b = self.row, self.column
        if among is not None:
            a, b = (end[among[a] & among[b]] for end in (a, b))
        label = np.arange(self.size)
        while (label[a] != label[b]).any():
            np.minimum.at(label, np.maximum(label[a], label[b]), np.minimum(label[a], label[b]))
            while (label != label[label]).any():
                label = label[label]
        return np.unique(label, return_inverse=True)[1]


def restrict(matrix: TiledMatrix, indices: Ints) -> tuple[Rates, Floats]:
    """Return the rates among these states (ascending), and each one's rate to all others."""
    row, target, value = rows_of(matrix, indices)
    column = np.searchsorted(indices, target)
    inside = np.append(indices, -1)[column] == target
    leak = add_up(row[~inside], value[~inside], len(indices))
    return Rates(len(indices), row[inside], column[inside], value[inside]), leak
