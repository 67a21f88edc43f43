"""A matrix over a layout, as a diagram of three levels whose parts are shared.

Between two blocks lies a sum of scaled *panels*. A panel has, between two tiles, a sum of scaled
*leaves*. A leaf is a small sparse matrix between the states of two tiles.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from wavefront.arrays import Floats, Ints
from wavefront.matrix.layout import Layout
from wavefront.matrix.ragged import expand

if TYPE_CHECKING:
    from scipy.sparse import csr_array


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


@dataclass(frozen=True, slots=True, eq=False)
class TiledMatrix:
    """Rows and columns are blocks in `blocks`, a block's tiles in `panels`, a tile's states in
    `leaves`, each counted from 0.

    A panel is only used between blocks of one pair of shapes. A leaf may serve any tiles that
    are large enough.
    """

    layout: Layout
    blocks: Entries  # a single matrix
    panels: Entries
    leaves: Entries

    def transposed(self) -> TiledMatrix:
        levels = (self.blocks, self.panels, self.leaves)
        return TiledMatrix(self.layout, *(level.transposed() for level in levels))

    def to_scipy(self) -> csr_array:
        """Expand the matrix. Rows and columns are state indices."""
        from scipy.sparse import coo_array

        layout, blocks, panels, leaves = self.layout, self.blocks, self.panels, self.leaves
        edge, link = expand(panels.start, blocks.child)
        owner, entry = expand(leaves.start, panels.child[link])

        def indices(block: Ints, tile: Ints, state: Ints) -> Ints:
            slot = layout.shape_start[layout.block_shape[block]] + tile
            return (layout.block_start[block] + layout.slot_offset[slot])[owner] + state

        rows = indices(blocks.row[edge], panels.row[link], leaves.row[entry])
        columns = indices(blocks.column[edge], panels.column[link], leaves.column[entry])
        values = (blocks.scale[edge] * panels.scale[link])[owner] * leaves.scale[entry]
        return coo_array((values, (rows, columns)), shape=(layout.states,) * 2).tocsr()
