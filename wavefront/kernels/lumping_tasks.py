"""The tasks that add a vector up by lumps, and that rescale it. Neither reads a neighbour."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from wavefront.kernels.simd import (
    WIDTH,
    absolute,
    below,
    flush_denormals,
    lane_sum,
    larger,
    load_below,
    multiply_add,
    restore_denormals,
    splat,
    store_below,
    where,
)
from wavefront.kernels.task import Blocks, Question
from wavefront.matrix.field import Field, open_field, tile_of
from wavefront.matrix.layout import Layout
from wavefront.matrix.pointers import Addressable, doubles, opener, shifted
from wavefront.util.arrays import Floats, Int32s, Int64s, Ints
from wavefront.util.jit import kernel


class TallyArrays(NamedTuple):
    """See `lumping.Tally` for moves and keys."""

    block_shape: Int64s
    shape_start: Int64s
    slot_size: Int64s
    edge_start: Int64s  # by source block; a block's first figures are its edges' flows
    edge_panel: Int32s
    edge_scale: Floats
    panel_start: Int64s
    link_tile: Int32s  # the source
    link_offset: Int32s
    link_length: Int32s  # its leaf has no rows from here on
    link_scale: Floats
    link_sums: Int64s  # where the leaf's row sums start
    link_plain: Int32s  # 1 if they are equal all over the tile
    link_move: Int32s
    link_key: Int32s  # -1 if it changes no variable of the tile
    leaf_sums: Floats
    move_start: Int64s
    move_figure: Int32s
    key_place: Int64s  # where the sum of its source tiles is kept
    key_start: Int64s  # its terms
    term_row: Int32s
    term_figure: Int32s
    term_rate: Floats


_open_tally = opener(TallyArrays)


class TallyProgram(Addressable[TallyArrays]):
    identifying = """
        block_shape shape_start slot_size edge_start edge_panel edge_scale panel_start link_tile
        link_offset link_length link_scale link_sums link_plain link_move link_key leaf_sums
        move_start move_figure key_place key_start term_row term_figure term_rate
    """

    def __init__(self, arrays: TallyArrays, layout: Layout, width: int) -> None:
        super().__init__(arrays)
        self.layout, self.width = layout, width

    @cached_property
    def _scratch(self) -> tuple[Floats, Floats, Floats, Ints, Ints]:
        keys, tiles = len(self.arrays.key_place), np.diff(self.layout.shape_start).max()
        sizes = self.layout.block_size.max(), tiles, self.arrays.key_place[-1]
        values, tile_sums, kept = (np.zeros(size) for size in sizes)
        return values, tile_sums, kept, np.zeros(keys, np.int64), np.zeros(keys, np.int64)


@dataclass(slots=True)
class Count:
    """Run a tally on x. With a floor, x is max(|x|, floor)."""

    program: TallyProgram
    x: Blocks
    floor: float = 0.0
    maxima: ClassVar[int] = 0
    ONES: ClassVar[float] = -1.0  # as the floor: take 1 in place of x

    @property
    def sums(self) -> int:
        return self.program.width

    @property
    def question(self) -> Question:
        return "count", self.program, self.x, self.floor

    def run(self, blocks: Ints, figures: Floats) -> None:
        program, x = self.program, self.x.address
        figures[:] = 0
        _count(program.address, x, float(self.floor), blocks, figures, *program._scratch)


@dataclass(slots=True)
class Rescale:
    """x becomes max(|x|, floor) times the factor where `active` is not 0, and 0 elsewhere."""

    x: Blocks
    factor: Field
    active: Field
    floor: float = 0.0
    sums: ClassVar[int] = 0
    maxima: ClassVar[int] = 0

    @property
    def question(self) -> Question:
        return "rescale", self.x, self.factor, self.active, self.floor

    def run(self, blocks: Ints, figures: Floats) -> None:
        layout, fields = self.factor.layout, (self.factor.address, self.active.address)
        tiles = layout.first_slot, layout.tile_count, layout.slot_size
        _rescale(blocks, *tiles, self.x.address, *fields, float(self.floor))


@kernel
def _count(
    address: int,
    x: Ints,
    floor: float,
    blocks: Ints,
    figures: Floats,
    values_array: Floats,
    tile_sums: Floats,
    kept_array: Floats,
    seen: Ints,
    keys: Ints,
) -> None:
    mode = flush_denormals()
    tally = _open_tally(address)
    values, kept = doubles(values_array.ctypes.data), doubles(kept_array.ctypes.data)
    for k in range(blocks.size):
        block, offset, used = blocks[k], 0, 0
        first, row = tally.shape_start[tally.block_shape[block]], doubles(figures[k].ctypes.data)
        for slot in range(first, tally.shape_start[tally.block_shape[block] + 1]):
            end, total = offset + tally.slot_size[slot], splat(0.0)
            for i in range(offset, end, WIDTH):
                value = load_below(doubles(x[block]), i, end)
                if floor < 0:
                    value = below(splat(1.0), i, end)
                elif floor > 0:
                    value = below(larger(absolute(value), splat(floor)), i, end)
                store_below(values, i, end, value)
                total = total + value
            tile_sums[slot - first], offset = lane_sum(total), end

        for edge in range(tally.edge_start[block], tally.edge_start[block + 1]):
            panel, along = tally.edge_panel[edge], 0.0
            for link in range(tally.panel_start[panel], tally.panel_start[panel + 1]):
                scale = tally.edge_scale[edge] * tally.link_scale[link]
                tile, length = shifted(values, tally.link_offset[link]), tally.link_length[link]
                sums = shifted(tally.leaf_sums, tally.link_sums[link])
                if tally.link_plain[link]:
                    flow = scale * sums[0] * tile_sums[tally.link_tile[link]]
                else:
                    total = splat(0.0)
                    for i in range(0, length, WIDTH):
                        rates = load_below(sums, i, length)
                        total = multiply_add(rates, load_below(tile, i, length), total)
                    flow = scale * lane_sum(total)
                along += flow
                move, key = tally.link_move[link], tally.link_key[link]
                for item in range(tally.move_start[move], tally.move_start[move + 1]):
                    row[tally.move_figure[item]] += flow
                if key >= 0:
                    so_far = length if seen[key] else 0
                    if not seen[key]:
                        seen[key], keys[used] = 1, key
                        used += 1
                    pile = shifted(kept, tally.key_place[key])
                    for i in range(0, length, WIDTH):
                        value, total = load_below(tile, i, length), load_below(pile, i, so_far)
                        store_below(pile, i, length, multiply_add(splat(scale), value, total))
            row[edge - tally.edge_start[block]] = along

        for place in range(used):
            seen[keys[place]], pile = 0, shifted(kept, tally.key_place[keys[place]])
            for term in range(tally.key_start[keys[place]], tally.key_start[keys[place] + 1]):
                row[tally.term_figure[term]] += tally.term_rate[term] * pile[tally.term_row[term]]
    restore_denormals(mode)


@kernel
def _rescale(
    blocks: Ints,
    first_slot: Ints,
    tile_count: Ints,
    slot_size: Ints,
    address: Ints,
    factor_at: int,
    active_at: int,
    floor: float,
) -> None:
    mode = flush_denormals()
    factors, actives = open_field(factor_at), open_field(active_at)
    for k in range(blocks.size):
        x = doubles(address[blocks[k]])
        for tile in range(tile_count[blocks[k]]):
            size = slot_size[first_slot[blocks[k]] + tile]
            factor, factor_leaf, factor_length = tile_of(factors, blocks[k], tile, size)
            active, active_leaf, active_length = tile_of(actives, blocks[k], tile, size)
            for i in range(0, size, WIDTH):
                value = larger(absolute(load_below(x, i, size)), splat(floor))
                value = value * (splat(factor) + load_below(factor_leaf, i, factor_length))
                wanted = splat(active) + load_below(active_leaf, i, active_length)
                store_below(x, i, size, where(wanted, value))
            x = shifted(x, size)
    restore_denormals(mode)
