"""Expanding a tiled matrix a few blocks at a time, which bounds the temporary memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from wavefront.arrays import Ints
from wavefront.matrix.ragged import expand, group, starts_of
from wavefront.matrix.tiled import TiledMatrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ENTRIES = 1 << 19  # expanded at a time, unless one block has more


def strips(matrix: TiledMatrix) -> Iterator[tuple[int, csr_array]]:
    """Yield the matrix as strips of whole blocks, top down, each with its first row's index."""
    from scipy.sparse import coo_array

    layout, blocks, panels, leaves = matrix.layout, matrix.blocks, matrix.panels, matrix.leaves
    edge_start, by_row = group(blocks.row, layout.blocks)
    panel_work = np.diff(starts_of(np.diff(leaves.start)[panels.child])[panels.start])
    work = starts_of(panel_work[blocks.child[by_row]])[edge_start] + layout.block_start
    cuts = np.flatnonzero(np.diff(work[:-1] // _ENTRIES, prepend=-1))
    index_type = np.int32 if layout.states < 2**31 else np.int64

    def tile_start(block: Ints, tile: Ints) -> Ints:
        return layout.tile_start(block, tile).astype(index_type)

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
        strip = coo_array((value, ends), (bottom - top, layout.states)).tocsr()
        strip.eliminate_zeros()
        yield top, strip


def expanded(matrix: TiledMatrix) -> csr_array:
    """Return the whole matrix by index, without zeros."""
    from scipy.sparse import vstack

    return vstack([strip for _, strip in strips(matrix)], format="csr")
