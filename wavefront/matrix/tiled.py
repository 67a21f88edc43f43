"""A matrix over a layout, as a diagram of three levels whose parts are shared.

Between two blocks lies a sum of scaled *panels*. A panel has, between two tiles, a sum of scaled
*leaves*. A leaf is a small sparse matrix between the states of two tiles.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from wavefront.matrix.layout import Layout
from wavefront.matrix.ragged import expand, join, owners, starts_of
from wavefront.util.arrays import Bools, Floats, Ints


@dataclass(frozen=True, slots=True, eq=False)
class Entries:
    """Sparse matrices as coordinates: matrix k has the entries ``start[k]:start[k + 1]``.

    Entries come in any order, and those in one position add up. No scale is zero.
    """

    start: Ints
    row: Ints
    column: Ints
    scale: Floats
    child: Ints  # the panel or leaf that is scaled; empty for the entries of leaves

    def transposed(self) -> Entries:
        return replace(self, row=self.column, column=self.row)

    def coordinates(self) -> tuple[Ints, Ints, Ints, Floats]:
        """Return start, row, column and scale in the types that kernels are compiled for."""
        return (
            np.require(self.start, np.int64, ["C", "W", "E"]),
            np.require(self.row, np.int32, ["C", "W", "E"]),
            np.require(self.column, np.int32, ["C", "W", "E"]),
            np.require(self.scale, np.float64, ["C", "W", "E"]),
        )

    def kept(self, keep: Bools) -> Entries:
        """Return the same matrices with only the marked entries."""
        child = self.child[keep] if len(self.child) else self.child
        start = starts_of(keep)[self.start]
        return Entries(start, self.row[keep], self.column[keep], self.scale[keep], child)

    @property
    def count(self) -> int:
        """The number of matrices."""
        return len(self.start) - 1

    @property
    def owner(self) -> Ints:
        """The matrix that each entry belongs to."""
        return owners(self.start)

    @property
    def nbytes(self) -> int:
        return sum(a.nbytes for a in (self.start, self.row, self.column, self.scale, self.child))


@dataclass(frozen=True, slots=True, eq=False)
class TiledMatrix:
    """A sparse matrix in three nested levels, whose equal submatrices are stored once.

    Rows and columns are blocks in `blocks`, a block's tiles in `panels`, a tile's states in
    `leaves`, each counted from 0.

    A panel is only used between blocks of one pair of shapes. A leaf may serve any tiles that
    are large enough.
    """

    layout: Layout
    blocks: Entries  # a single matrix
    panels: Entries
    leaves: Entries

    @property
    def nbytes(self) -> int:
        return self.blocks.nbytes + self.panels.nbytes + self.leaves.nbytes

    @property
    def triangular(self) -> bool:
        """Whether all entries lie on one side of the diagonal."""
        used, signs = np.ones(1, bool), set[int]()
        for level, below in pairwise((self.blocks, self.panels, self.leaves, None)):
            assert level
            kept = np.repeat(used, np.diff(level.start))
            signs |= {1} if (kept & (level.row < level.column)).any() else set()
            signs |= {-1} if (kept & (level.row > level.column)).any() else set()
            if below:
                used = np.zeros(below.count, bool)
                used[level.child[kept & (level.row == level.column)]] = True
        return len(signs) < 2

    def transposed(self) -> TiledMatrix:
        levels = (self.blocks, self.panels, self.leaves)
        return TiledMatrix(self.layout, *(level.transposed() for level in levels))

    def upper(self) -> TiledMatrix:
        """Return the upper triangle. Panels and leaves get a copy that is cut at the diagonal."""
        levels = [_upper(self.blocks, self.panels.count)]
        for level, children in ((self.panels, self.leaves.count), (self.leaves, 0)):
            used = np.zeros(2 * level.count, bool)  # the others are left empty
            used[levels[-1].child] = True
            whole, cut = (np.repeat(half, np.diff(level.start)) for half in used.reshape(2, -1))
            levels.append(_joined(level.kept(whole), _upper(level.kept(cut), children), 0))
        return TiledMatrix(self.layout, *levels)

    def __add__(self, other: TiledMatrix) -> TiledMatrix:
        blocks = _joined(self.blocks, other.blocks, self.panels.count)
        panels = _joined(self.panels, other.panels, self.leaves.count)
        leaves = _joined(self.leaves, other.leaves, 0)
        return TiledMatrix(self.layout, replace(blocks, start=blocks.start[::2]), panels, leaves)

    def __matmul__(self, other: TiledMatrix) -> TiledMatrix:
        only = np.zeros(1, np.int64)
        blocks, left, right = _products(self.blocks, other.blocks, only, only)
        panels, left, right = _products(self.panels, other.panels, left, right)
        leaves, _, _ = _products(self.leaves, other.leaves, left, right)
        return TiledMatrix(self.layout, blocks, panels, leaves)


def _joined(a: Entries, b: Entries, children: int) -> Entries:
    """Return the matrices of both. The children of `b` come after that many of `a`."""
    return Entries(
        np.append(a.start[:-1], b.start + a.start[-1]),
        np.append(a.row, b.row),
        np.append(a.column, b.column),
        np.append(a.scale, b.scale),
        np.append(a.child, b.child + children),
    )


def _upper(level: Entries, children: int) -> Entries:
    """Drop what lies below the diagonal. On it, refer to the copies after so many children."""
    child = level.child + children * (level.row == level.column) if children else level.child
    return replace(level, child=child).kept(level.row <= level.column)


def _products(a: Entries, b: Entries, left: Ints, right: Ints) -> tuple[Entries, Ints, Ints]:
    """Multiply the matrices `left` of `a` by the matrices `right` of `b`, pair by pair.

    Also return the pairs of children whose products the result's children stand for.
    """
    rows = int(max(a.column.max(initial=0), b.row.max(initial=0))) + 1
    pair, first = expand(a.start, left)
    which, second = join(right[pair] * rows + a.column[first], b.owner * rows + b.row)
    first, start = first[which], starts_of(np.bincount(pair[which], minlength=len(left)))
    child = left = right = np.zeros(0, np.int64)
    if len(a.child) and len(b.child):
        base = int(b.child.max()) + 1
        pairs = a.child[first].astype(np.int64) * base + b.child[second]
        pairs, child = np.unique(pairs, return_inverse=True)
        left, right = np.divmod(pairs, base)
    entries = Entries(
        start, a.row[first], b.column[second], a.scale[first] * b.scale[second], child
    )
    return entries.kept(entries.scale != 0), left, right
