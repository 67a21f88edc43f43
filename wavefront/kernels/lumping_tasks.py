"""The tasks that add a vector up by lumps, and that rescale it. Neither reads a neighbour."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from wavefront.kernels import simd
from wavefront.kernels.simd import WIDTH, splat
from wavefront.kernels.task import Blocks, Question, Task
from wavefront.kernels.vectors import open_tiles, tiles_at
from wavefront.matrix.field import Field, open_field, tile_of
from wavefront.matrix.layout import Layout
from wavefront.util.arrays import Floats, Int32s, Int64s, Ints
from wavefront.util.jit import kernel
from wavefront.util.pointers import Addressable, doubles, opener, shifted


class LumpingArrays(NamedTuple):
    """A matrix's entries, each with the sums that it feeds. `lumping.LumpedFlows` has the terms."""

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


_open_program = opener(LumpingArrays)


class LumpingProgram(Addressable[LumpingArrays]):
    """What each rank needs of a matrix to add up its flows between lumps of states."""

    identifying = """
        block_shape shape_start slot_size edge_start edge_panel edge_scale panel_start link_tile
        link_offset link_length link_scale link_sums link_plain link_move link_key leaf_sums
        move_start move_figure key_place key_start term_row term_figure term_rate
    """

    def __init__(self, arrays: LumpingArrays, layout: Layout, width: int) -> None:
        super().__init__(arrays)
        self.layout, self.width = layout, width

    @cached_property
    def _scratch(self) -> tuple[Floats, Floats, Floats, Ints, Ints]:
        keys, tiles = len(self.arrays.key_place), np.diff(self.layout.shape_start).max()
        sizes = self.layout.block_size.max(), tiles, self.arrays.key_place[-1]
        values, tile_sums, kept = (np.zeros(size) for size in sizes)
        return values, tile_sums, kept, np.zeros(keys, np.int64), np.zeros(keys, np.int64)


@dataclass(slots=True)
class SumByLump(Task):
    """The task that adds up the flows of x between lumps. With a floor, x is max(|x|, floor)."""

    program: LumpingProgram
    x: Blocks
    floor: float = 0.0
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
class Rescale(Task):
    """x becomes max(|x|, floor) times the factor where `active` is not 0, and 0 elsewhere."""

    x: Blocks
    factor: Field
    active: Field
    floor: float = 0.0

    @property
    def question(self) -> Question:
        return "rescale", self.x, self.factor, self.active, self.floor

    def run(self, blocks: Ints, figures: Floats) -> None:
        layout, fields = self.factor.layout, (self.factor.address, self.active.address)
        _rescale(tiles_at(layout), blocks, self.x.address, *fields, float(self.floor))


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
    mode = simd.flush_denormals()
    program = _open_program(address)
    values, kept = doubles(values_array.ctypes.data), doubles(kept_array.ctypes.data)
    for k in range(blocks.size):
        block, offset, used = blocks[k], 0, 0
        first, row = (
            program.shape_start[program.block_shape[block]],
            doubles(figures[k].ctypes.data),
        )
        for slot in range(first, program.shape_start[program.block_shape[block] + 1]):
            end, total = offset + program.slot_size[slot], splat(0.0)
            for i in range(offset, end, WIDTH):
                value = simd.load_below(doubles(x[block]), i, end)
                if floor < 0:
                    value = simd.below(splat(1.0), i, end)
                elif floor > 0:
                    value = simd.below(simd.larger(simd.absolute(value), splat(floor)), i, end)
                simd.store_below(values, i, end, value)
                total = total + value
            tile_sums[slot - first], offset = simd.lane_sum(total), end

        for edge in range(program.edge_start[block], program.edge_start[block + 1]):
            panel, along = program.edge_panel[edge], 0.0
            for link in range(program.panel_start[panel], program.panel_start[panel + 1]):
                scale = program.edge_scale[edge] * program.link_scale[link]
                tile, length = shifted(values, program.link_offset[link]), program.link_length[link]
                sums = shifted(program.leaf_sums, program.link_sums[link])
                if program.link_plain[link]:
                    flow = scale * sums[0] * tile_sums[program.link_tile[link]]
                else:
                    total = splat(0.0)
                    for i in range(0, length, WIDTH):
                        rates = simd.load_below(sums, i, length)
                        total = simd.multiply_add(rates, simd.load_below(tile, i, length), total)
                    flow = scale * simd.lane_sum(total)
                along += flow
                move, key = program.link_move[link], program.link_key[link]
                for item in range(program.move_start[move], program.move_start[move + 1]):
                    row[program.move_figure[item]] += flow
                if key >= 0:
                    so_far = length if seen[key] else 0
                    if not seen[key]:
                        seen[key], keys[used] = 1, key
                        used += 1
                    pile = shifted(kept, program.key_place[key])
                    for i in range(0, length, WIDTH):
                        value, total = (
                            simd.load_below(tile, i, length),
                            simd.load_below(pile, i, so_far),
                        )
                        simd.store_below(
                            pile, i, length, simd.multiply_add(splat(scale), value, total)
                        )
            row[edge - program.edge_start[block]] = along

        for place in range(used):
            seen[keys[place]], pile = 0, shifted(kept, program.key_place[keys[place]])
            for term in range(program.key_start[keys[place]], program.key_start[keys[place] + 1]):
                row[program.term_figure[term]] += (
                    program.term_rate[term] * pile[program.term_row[term]]
                )
    simd.restore_denormals(mode)


@kernel
def _rescale(
    layout: int, blocks: Ints, address: Ints, factor_at: int, active_at: int, floor: float
) -> None:
    mode = simd.flush_denormals()
    tiles, factors, actives = open_tiles(layout), open_field(factor_at), open_field(active_at)
    for k in range(blocks.size):
        x = doubles(address[blocks[k]])
        for tile in range(tiles.tiles[blocks[k]]):
            size = tiles.slot_size[tiles.first_slot[blocks[k]] + tile]
            factor, factor_leaf, factor_length = tile_of(factors, blocks[k], tile, size)
            active, active_leaf, active_length = tile_of(actives, blocks[k], tile, size)
            for i in range(0, size, WIDTH):
                value = simd.larger(simd.absolute(simd.load_below(x, i, size)), splat(floor))
                value = value * (splat(factor) + simd.load_below(factor_leaf, i, factor_length))
                wanted = splat(active) + simd.load_below(active_leaf, i, active_length)
                simd.store_below(x, i, size, simd.where(wanted, value))
            x = shifted(x, size)
    simd.restore_denormals(mode)
