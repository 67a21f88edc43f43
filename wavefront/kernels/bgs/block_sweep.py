"""The sweep of block Gauss-Seidel, in which the states of a tile are solved together, exactly.

Tiles with the same rates inside, the same rates out and the same active states share their factors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wavefront.kernels.bgs.movement import field_table, replace_tile
from wavefront.kernels.bgs.tile_factors import FactorArrays, factorise, open_factors, substitute
from wavefront.kernels.sweep.tasks import Step, System
from wavefront.kernels.task import Blocks, Question
from wavefront.matrix.field import Field, open_field, row_sums, tile_of
from wavefront.matrix.ragged import (
    distinct,
    distinct_rows,
    expand,
    group,
    owners,
    ranges,
    starts_of,
)
from wavefront.matrix.tiled import Entries, TiledMatrix
from wavefront.util.arrays import Floats, Int32s, Int64s, Ints
from wavefront.util.jit import helper, kernel
from wavefront.util.memory import require_memory
from wavefront.util.pointers import Addressable, doubles, integers, opener, shifted

_LISTED_BYTES = 128  # for each tile, state or rate that is listed while the factors are made


class _Arrays(NamedTuple):
    """The rates between different tiles. A row pulls from its columns, and links go by row."""

    first_slot: Int64s  # by block
    tiles: Int64s
    first_tile: Int64s  # in `tile_factors`
    tile_factors: Int64s  # the tile's first state in the factors
    slot_offset: Int64s
    slot_size: Int64s
    edge_start: Int64s
    edge_block: Int32s
    edge_scale: Floats
    edge_panel: Int32s
    link_start: Int64s
    link_row: Int32s
    link_column: Int32s
    link_scale: Floats
    link_leaf: Int32s
    entry_start: Int64s
    entry_row: Int32s
    entry_column: Int32s
    entry_rate: Floats


_open = opener(_Arrays)


class BlockOperator(Addressable[_Arrays]):
    """The equations x Q = 0 in the `active` states, with each tile's own part factorised."""

    identifying = """
        first_slot tiles first_tile tile_factors slot_offset slot_size edge_start edge_block
        edge_scale edge_panel link_start link_row link_column link_scale link_leaf entry_start
        entry_row entry_column entry_rate
    """

    def __init__(self, rates: TiledMatrix, active: Field) -> None:
        layout, outer = rates.layout, _between_tiles(rates)
        first_tile, tile_factors, self.factors = _factorised(rates, row_sums(outer), active)
        outer = outer.transposed()
        top, panels = outer.blocks, outer.panels
        edge_start, edge = group(top.row, layout.blocks)
        link = np.lexsort((panels.row, panels.owner))
        arrays = (
            *(layout.first_slot, layout.tile_count, first_tile, tile_factors),
            *(layout.slot_offset, layout.slot_size),
            *(edge_start, top.column[edge], top.scale[edge], top.child[edge], panels.start),
            *(array[link] for array in (panels.row, panels.column, panels.scale, panels.child)),
            *outer.leaves.coordinates(),
        )
        super().__init__(_Arrays._make(arrays))
        self.largest_tile = int(layout.tile_size.max())
        self.most_edges = int(np.diff(edge_start).max())

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.factors.nbytes

    @property
    def reads(self) -> tuple[Ints, Ints]:
        """Pairs of a block and another that it reads."""
        reader, source = owners(self.arrays.edge_start), self.arrays.edge_block.astype(np.int64)
        return reader[reader != source], source[reader != source]


@dataclass(frozen=True, eq=False)
class BlockSweep(Step):
    """One sweep of block Gauss-Seidel over the tiles in place, relaxed by `omega`."""

    operator: BlockOperator
    diagonal: Field
    constant: Field | None
    forcing: Blocks | None
    x: Blocks
    omega: float
    backward: bool
    weights: tuple[Field, ...]

    @staticmethod
    def of(
        operator: BlockOperator,
        system: System,
        x: Blocks,
        omega: float = 1.0,
        backward: bool = False,
        weights: tuple[Field, ...] = (),
    ) -> BlockSweep:
        """Take the system without its own operator, which need not reach the other ranks."""
        sources = system.constant, system.forcing
        return BlockSweep(operator, system.diagonal, *sources, x, omega, backward, weights)

    @property
    def question(self) -> Question:
        given = self.operator, self.diagonal, self.constant, self.forcing
        return "block-sweep", *given, self.x, self.omega, self.backward, self.weights

    def run(self, blocks: Ints, figures: Floats) -> None:
        operator = self.operator
        forcing = None if self.forcing is None else self.forcing.address
        _sweep(
            operator.address,
            operator.factors.address,
            0 if self.constant is None else self.constant.address,
            0 if forcing is None else forcing.ctypes.data,
            self.x.address,
            field_table(self.diagonal, self.weights),
            float(self.omega),
            -1 if self.backward else 1,
            np.empty(operator.most_edges, np.int64),
            np.empty(2 * operator.largest_tile),
            blocks,
            figures,
        )


def _between_tiles(rates: TiledMatrix) -> TiledMatrix:
    """Drop the rates within tiles. A block's own panels become copies without their diagonals."""
    top, panels = rates.blocks, rates.panels
    own = top.row == top.column
    used, copy = np.unique(top.child[own], return_inverse=True)
    owner, link = expand(panels.start, used)
    apart = panels.row[link] != panels.column[link]
    lengths = np.append(np.diff(panels.start), np.bincount(owner[apart], minlength=len(used)))
    columns = panels.row, panels.column, panels.scale, panels.child
    both = Entries(starts_of(lengths), *(np.append(each, each[link[apart]]) for each in columns))
    child = top.child.astype(np.int64)
    child[own] = panels.count + copy
    return replace(rates, blocks=replace(top, child=child), panels=both)


def _factorised(
    rates: TiledMatrix, leak: Field, active: Field
) -> tuple[Ints, Ints, Addressable[FactorArrays]]:
    """Return `first_tile`, `tile_factors` and the factors. `leak` is the rate to other tiles."""
    layout, top, panels, leaves = rates.layout, rates.blocks, rates.panels, rates.leaves

    # One block of each kind.
    own = top.kept(top.row == top.column)
    start, order = group(own.row, layout.blocks)
    panel, panel_scale = own.child[order], own.scale[order]
    marks = [(f.arrays.block_constant, f.arrays.block_panel) for f in (leak, active)]
    tag, _ = distinct_rows(layout.block_shape, *marks[0], *marks[1])
    block_kind, blocks = distinct(start, panel, panel_scale, tag=tag)
    first_tile = starts_of(layout.tile_count[blocks])
    owner, edge = expand(start, blocks)
    _require(first_tile[-1] + np.diff(panels.start)[panel[edge]].sum())

    # One tile of each kind, among theirs.
    which, link = expand(panels.start, panel[edge])
    inner = panels.row[link] == panels.column[link]
    which, link = which[inner], link[inner]
    start, order = group(first_tile[owner[which]] + panels.row[link], first_tile[-1])
    leaf, scale = panels.child[link][order], (panel_scale[edge[which]] * panels.scale[link])[order]
    block, slot = layout.tiles(blocks)
    tag, _ = distinct_rows(
        layout.slot_size[slot], *leak.tiles(block, slot), *active.tiles(block, slot)
    )
    tile_kind, tiles = distinct(start, leaf, scale, tag=tag)
    first_state = starts_of(layout.slot_size[slot[tiles]])
    owner, term = expand(start, tiles)
    _require(first_state[-1] + np.diff(leaves.start)[leaf[term]].sum())

    # Their states side by side, as one matrix.
    which, entry = expand(leaves.start, leaf[term])
    row, column = (first_state[owner[which]] + end[entry] for end in (leaves.row, leaves.column))
    rate = scale[term[which]] * leaves.scale[entry]
    first_index = layout.block_start[block[tiles]] + layout.slot_offset[slot[tiles]]
    states = ranges(first_index, np.diff(first_state))[1]
    present = active.at(states) != 0
    out = leak.at(states) + np.bincount(row, rate * ~present[column], len(states))
    kept = present[row] & present[column] & (row != column)
    factors = factorise(row[kept], column[kept], rate[kept], out * present)
    return first_tile[block_kind], first_state[tile_kind], factors


def _require(items: int) -> None:
    require_memory(_LISTED_BYTES * int(items), "listing the tiles for bgs")


@kernel
def _sweep(
    operator: int,
    factors_at: int,
    constant: int,  # the address of a field, or 0
    forcing: int,  # the address of a table like `x`, or 0
    x: Ints,
    fields: Ints,
    omega: float,
    step: int,
    cursor: Ints,  # for each of the block's edges, its next link
    scratch: Floats,
    blocks: Ints,
    figures: Floats,
) -> None:
    a, factors, new = _open(operator), open_factors(factors_at), doubles(scratch.ctypes.data)
    spare = shifted(new, scratch.size // 2)
    for k in range(blocks.size):
        block, row = blocks[k], figures[k]
        for i in range(row.size):
            row[i] = 0.0
        first, tiles = a.edge_start[block], a.tiles[block]
        for edge in range(first, a.edge_start[block + 1]):
            panel = a.edge_panel[edge]
            cursor[edge - first] = a.link_start[panel] if step > 0 else a.link_start[panel + 1] - 1
        for turn in range(tiles):
            tile = turn if step > 0 else tiles - 1 - turn
            slot = a.first_slot[block] + tile
            size, offset = a.slot_size[slot], a.slot_offset[slot]
            old = shifted(doubles(x[block]), offset)
            for i in range(size):
                new[i] = doubles(integers(forcing)[block])[offset + i] if forcing else 0.0
            if constant:
                value, leaf, length = tile_of(open_field(constant), block, tile, size)
                for i in range(size):
                    new[i] += value + leaf[i] if length else value
            _pull(a, x, block, tile, step, cursor, new)
            substitute(factors, a.tile_factors[a.first_tile[block] + tile], size, old, new, spare)
            if omega != 1:
                for i in range(size):
                    new[i] = omega * new[i] + (1 - omega) * old[i]
            replace_tile(fields, block, tile, size, old, new, row)


@helper
def _pull(a: _Arrays, x: Ints, block: int, tile: int, step: int, cursor: Ints, new: Floats) -> None:
    """Add what a tile pulls from the others."""
    first = a.edge_start[block]
    for edge in range(first, a.edge_start[block + 1]):
        panel, other, link = a.edge_panel[edge], a.edge_block[edge], cursor[edge - first]
        while a.link_start[panel] <= link < a.link_start[panel + 1] and a.link_row[link] == tile:
            offset = a.slot_offset[a.first_slot[other] + a.link_column[link]]
            source, leaf = shifted(doubles(x[other]), offset), a.link_leaf[link]
            scale = a.edge_scale[edge] * a.link_scale[link]
            for k in range(a.entry_start[leaf], a.entry_start[leaf + 1]):
                new[a.entry_row[k]] += scale * a.entry_rate[k] * source[a.entry_column[k]]
            link += step
        cursor[edge - first] = link
