"""Listing the entries of a tiled matrix: all of them, or those in some rows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from wavefront.matrix.ragged import expand, group, join, starts_of
from wavefront.matrix.rows import Rows
from wavefront.matrix.tiled import Entries, TiledMatrix
from wavefront.util.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ENTRIES = 1 << 19  # expanded at a time, unless one block has more; bounds the memory
MANY_ROWS = 5000  # fewer do not repay an index, nor compiling its kernel


def expanded(matrix: TiledMatrix) -> csr_array:
    """Return the whole matrix as SciPy's, without zeros. It is listed a few blocks at a time."""
    from scipy.sparse import coo_array, vstack

    layout, blocks, panels, leaves = matrix.layout, matrix.blocks, matrix.panels, matrix.leaves
    edge_start, by_row = group(blocks.row, layout.blocks)
    panel_work = np.diff(starts_of(np.diff(leaves.start)[panels.child])[panels.start])
    work = starts_of(panel_work[blocks.child[by_row]])[edge_start] + layout.block_start
    cuts = np.flatnonzero(np.diff(work[:-1] // _ENTRIES, prepend=-1))
    index_type = np.int32 if layout.states < 2**31 else np.int64

    def tile_start(block: Ints, tile: Ints) -> Ints:
        return layout.tile_start(block, tile).astype(index_type)

    strips = []
    for first, end in zip(cuts, [*cuts[1:], layout.blocks], strict=True):
        top, bottom = int(layout.block_start[first]), int(layout.block_start[end])
        edges = by_row[edge_start[first] : edge_start[end]]
        edge, link = expand(panels.start, blocks.child[edges])
        edge = edges[edge]
        owner, entry = expand(leaves.start, panels.child[link])
        row = (tile_start(blocks.row[edge], panels.row[link]) - top)[owner] + leaves.row[entry]
        column = tile_start(blocks.column[edge], panels.column[link])[owner] + leaves.column[entry]
        value = (blocks.scale[edge] * panels.scale[link])[owner] * leaves.scale[entry]
        ends = (row.astype(index_type, copy=False), column.astype(index_type, copy=False))
        strips.append(coo_array((value, ends), (bottom - top, layout.states)).tocsr())
        strips[-1].eliminate_zeros()
    del edge, link, owner, entry, row, column, value, ends  # stacking needs the room
    return vstack(strips, format="csr")


def rows_of(matrix: TiledMatrix, indices: Ints) -> tuple[Ints, Ints, Floats]:
    """List the entries in these states' rows: the place in `indices`, the column, the value."""
    if len(indices) >= MANY_ROWS:
        return Rows(matrix).of(indices)
    layout, blocks, panels, leaves = matrix.layout, matrix.blocks, matrix.panels, matrix.leaves
    block, slot, position = layout.locate(indices)
    tile = slot - layout.first_slot[block]
    row, edge = _select(blocks, np.zeros(len(indices), np.int64), block)
    owner, link = _select(panels, blocks.child[edge], tile[row])
    row, edge = row[owner], edge[owner]
    first = layout.tile_start(blocks.column[edge], panels.column[link])
    scale = blocks.scale[edge] * panels.scale[link]
    owner, entry = _select(leaves, panels.child[link], position[row])
    return row[owner], first[owner] + leaves.column[entry], scale[owner] * leaves.scale[entry]


def _select(level: Entries, matrices: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """For every entry in the given row of the given matrix, return the pair's place and its own."""
    used = np.zeros(level.count, bool)
    used[matrices] = True
    lengths = np.diff(level.start)
    entry = np.flatnonzero(np.repeat(used, lengths))
    key = np.repeat(np.flatnonzero(used) << 31, lengths[used]) + level.row[entry]
    owner, place = join((matrices.astype(np.int64) << 31) + rows, key)
    return owner, entry[place]
