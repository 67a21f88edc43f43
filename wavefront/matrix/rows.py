"""A tiled matrix sorted by row, in which compiled code finds any state's transitions."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from wavefront.matrix.tiled import Entries, TiledMatrix
from wavefront.util.arrays import Floats, Int32s, Int64s, Ints
from wavefront.util.jit import inlined, kernel
from wavefront.util.pointers import Addressable, opener


class RowArrays(NamedTuple):
    """The layout, and the edges between blocks, the links between tiles and the leaves' entries."""

    blocks: Int64s  # their number
    block_start: Int64s
    first_slot: Int64s
    tile_count: Int64s
    slot_offset: Int64s
    edge_start: Int64s  # by block
    edge_column: Int32s
    edge_scale: Floats
    edge_panel: Int32s
    link_start: Int64s  # by panel
    link_row: Int32s
    link_column: Int32s
    link_scale: Floats
    link_leaf: Int32s
    entry_start: Int64s  # by leaf
    entry_row: Int32s
    entry_column: Int32s
    entry_scale: Floats


open_rows = opener(RowArrays)


class Rows(Addressable[RowArrays]):
    """An index of a matrix's rows. It repays the sorting where many small parts are listed."""

    def __init__(self, matrix: TiledMatrix) -> None:
        layout = matrix.layout
        edges, links, entries = map(_by_row, (matrix.blocks, matrix.panels, matrix.leaves))
        arrays: list[Any] = [[layout.blocks], layout.block_start, layout.first_slot]
        arrays += layout.tile_count, layout.slot_offset
        arrays += [np.searchsorted(edges.row, np.arange(layout.blocks + 1))]
        arrays += edges.column, edges.scale, edges.child
        arrays += links.start, links.row, links.column, links.scale, links.child
        arrays += entries.start, entries.row, entries.column, entries.scale
        super().__init__(RowArrays(*arrays))

    def of(self, indices: Ints) -> tuple[Ints, Ints, Floats]:
        """List the entries in these states' rows: the place in `indices`, the column, the value."""
        room = 4 * len(indices)
        while True:
            row, column, value = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
            count = _list(self.address, indices.astype(np.int64), row, column, value)
            if count <= room:
                return row[:count], column[:count], value[:count]
            room = count


def _by_row(level: Entries) -> Entries:
    falls = np.flatnonzero(level.row[1:] < level.row[:-1]) + 1
    if np.isin(falls, level.start).all():
        return level
    order = np.lexsort((level.row, level.owner))
    child = level.child[order] if len(level.child) else level.child
    return Entries(level.start, level.row[order], level.column[order], level.scale[order], child)


@inlined
def _first(items: Ints, low: int, high: int, value: int) -> int:
    """Return the first place from `low` to `high` whose item is at least the value."""
    while low < high:
        middle = (low + high) >> 1
        below = items[middle] < value
        low, high = middle + 1 if below else low, high if below else middle
    return low


@inlined
def span(start: Ints, row: Ints, matrix: int, wanted: int) -> tuple[int, int]:
    """Return the places of the entries in one row of a panel or a leaf."""
    end = start[matrix + 1]
    low = high = _first(row, start[matrix], end, wanted)
    while high < end and row[high] == wanted:
        high += 1
    return low, high


@inlined
def locate(rows: RowArrays, state: int) -> tuple[int, int, int]:
    """Return a state's block, its tile in the block, and its position in the tile."""
    block = _first(rows.block_start, 0, rows.blocks[0], state + 1) - 1
    first, offset = rows.first_slot[block], state - rows.block_start[block]
    slot = _first(rows.slot_offset, first, first + rows.tile_count[block], offset + 1) - 1
    return block, slot - first, offset - rows.slot_offset[slot]


@inlined
def target_tile(rows: RowArrays, edge: int, link: int) -> int:
    """Return the index of the first state of the tile that an edge's link leads to."""
    block = rows.edge_column[edge]
    return int(
        rows.block_start[block] + rows.slot_offset[rows.first_slot[block] + rows.link_column[link]]
    )


@kernel
def _list(address: int, indices: Ints, row: Ints, column: Ints, value: Floats) -> int:
    """Write the entries for which there is room, and return how many there are."""
    rows, count = open_rows(address), 0
    for k in range(len(indices)):
        block, tile, position = locate(rows, indices[k])
        for edge in range(rows.edge_start[block], rows.edge_start[block + 1]):
            first, end = span(rows.link_start, rows.link_row, rows.edge_panel[edge], tile)
            for link in range(first, end):
                low, high = span(rows.entry_start, rows.entry_row, rows.link_leaf[link], position)
                for entry in range(low, high):
                    if count < len(row):
                        row[count] = k
                        column[count] = target_tile(rows, edge, link) + rows.entry_column[entry]
                        scale = rows.edge_scale[edge] * rows.link_scale[link]
                        value[count] = scale * rows.entry_scale[entry]
                    count += 1
    return count
