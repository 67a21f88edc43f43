"""How a chain's states are cut into blocks and tiles, and what each state stands for.

A state's *index* is its position in a vector: block after block, and in a block tile after tile.
Blocks of one shape have the same sequence of tile shapes. Tiles of one shape have the same size.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wavefront.matrix.ragged import expand, starts_of
from wavefront.util.arrays import Int64s, Ints


@dataclass(frozen=True, eq=False)
class Layout:
    """A partition of the states into blocks, and of each block into tiles.

    Block shape m has the tiles ``shape_start[m]:shape_start[m + 1]`` of `tile_shape`.
    A position in `tile_shape` is called a *slot*. No block or tile is empty, and a block has
    fewer than 2**31 states.
    """

    block_shape: Ints  # by block
    shape_start: Ints  # by block shape, and one more
    tile_shape: Ints  # by slot
    tile_size: Ints  # by tile shape

    @property
    def blocks(self) -> int:
        return len(self.block_shape)

    @property
    def states(self) -> int:
        return int(self.block_start[-1])

    @cached_property
    def first_slot(self) -> Int64s:
        """The slot of each block's first tile."""
        return self.shape_start[self.block_shape].astype(np.int64)

    @cached_property
    def tile_count(self) -> Int64s:
        """The number of each block's tiles."""
        return np.diff(self.shape_start)[self.block_shape].astype(np.int64)

    @cached_property
    def slot_size(self) -> Ints:
        """The number of states of each slot's tile."""
        return self.tile_size[self.tile_shape].astype(np.int64)

    @cached_property
    def slot_offset(self) -> Ints:
        """Where each slot's tile starts within its block."""
        first = np.repeat(self.shape_start[:-1], np.diff(self.shape_start))
        return self._slot_start[:-1] - self._slot_start[first]

    @cached_property
    def block_size(self) -> Ints:
        return np.diff(self._slot_start[self.shape_start])[self.block_shape]

    @cached_property
    def block_start(self) -> Ints:
        """The index of each block's first state, and then the number of states."""
        return starts_of(self.block_size)

    @cached_property
    def _slot_start(self) -> Ints:
        return starts_of(self.slot_size)

    def locate(self, indices: Ints) -> tuple[Ints, Ints, Ints]:
        """Return the block, the slot and the position within the tile of each state."""
        block = np.searchsorted(self.block_start, indices, side="right") - 1
        first = self._slot_start[self.first_slot[block]]
        position = first + indices - self.block_start[block]
        slot = np.searchsorted(self._slot_start, position, side="right") - 1
        return block, slot, position - self._slot_start[slot]

    def tile_start(self, block: Ints, tile: Ints) -> Ints:
        """Return the index of each tile's first state. Tiles are counted within their blocks."""
        return self.block_start[block] + self.slot_offset[self.first_slot[block] + tile]

    def tiles(self, blocks: Ints) -> tuple[Ints, Ints]:
        """Return the block and the slot of every tile of these blocks."""
        owner, slot = expand(self.shape_start, self.block_shape[blocks])
        return blocks[owner], slot


@dataclass(frozen=True, eq=False)
class Valuation:
    """The variables' values in each state, stored by block, by tile or by place in a tile.

    The columns of the three tables, side by side, are the variables `order` (as indices in the
    order of declaration). The rows of `state_values` run over the tile shapes, one after another.
    """

    layout: Layout
    order: tuple[int, ...]
    block_values: Ints
    slot_values: Ints
    state_values: Ints

    @staticmethod
    def by_state(layout: Layout, table: Ints) -> Valuation:
        """Take a row for each state, in a layout where each tile is a shape of its own."""
        blocks, slots = (
            np.empty((n, 0), np.int32) for n in (layout.blocks, len(layout.tile_shape))
        )
        return Valuation(layout, tuple(range(table.shape[1])), blocks, slots, table)

    def __getitem__(self, indices: Ints) -> Ints:
        """Return a row for each state, with the variables in the order of declaration."""
        block, slot, position = self.layout.locate(indices)
        row = starts_of(self.layout.tile_size)[self.layout.tile_shape[slot]] + position
        parts = (self.block_values[block], self.slot_values[slot], self.state_values[row])
        return np.hstack(parts, dtype=np.int64)[:, np.argsort(self.order)]
