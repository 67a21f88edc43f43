"""One step of uniformisation.

Unlike a sweep it has no order to keep and no figures to add up, so each tile is a single gather.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from wavefront.kernels.cores import open_cores
from wavefront.kernels.inflow import AHEAD, Sources, gather, open_edges
from wavefront.kernels.leaves import open_leaves
from wavefront.kernels.operator import Operator, open_programs
from wavefront.kernels.simd import (
    WIDTH,
    flush_denormals,
    load,
    load_below,
    multiply_add,
    prefetch,
    restore_denormals,
    splat,
    store_below,
    where,
)
from wavefront.kernels.task import Blocks, Question
from wavefront.matrix.field import Field, open_field, tile_of
from wavefront.matrix.pointers import doubles, integers, shifted
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel


@dataclass(frozen=True, eq=False)
class Jump:
    """``target = x + tick (A x - diagonal x)`` where `active` is not 0, and 0 elsewhere.

    The operator must have been built without cores. Report the new value of one state, given as
    its block and its place there.
    """

    operator: Operator
    diagonal: Field
    active: Field | None
    x: Blocks
    target: Blocks
    tick: float
    watched: tuple[int, int] = (-1, 0)
    backward: ClassVar[bool] = False
    sums: ClassVar[int] = 1
    maxima: ClassVar[int] = 0

    @property
    def question(self) -> Question:
        given = self.operator, self.diagonal, self.active
        return "jump", *given, self.x, self.target, self.tick, self.watched

    def run(self, blocks: Ints, figures: Floats) -> None:
        operator = self.operator
        parts = operator.address, operator.leaves.address, operator.cores.address
        fields = self.diagonal.address, self.active.address if self.active else 0
        tile_room, edge_room = operator.room
        memory = np.empty(4 * edge_room + tile_room + 2 * WIDTH)
        scratch = memory.ctypes.data
        vectors = self.x.address, self.target.address
        _jump(
            *parts, *fields, *vectors, self.tick, *self.watched, scratch, edge_room, blocks, figures
        )


@kernel
def _jump(
    programs_at: int,
    leaves_at: int,
    cores_at: int,
    diagonal_at: int,
    active_at: int,
    x: Ints,
    target: Ints,
    tick: float,
    watched_block: int,
    watched_place: int,
    scratch: int,
    edge_room: int,
    blocks: Ints,
    figures: Floats,
) -> None:
    mode = flush_denormals()
    programs, leaves, cores = (
        open_programs(programs_at),
        open_leaves(leaves_at),
        open_cores(cores_at),
    )
    table, step = integers(x.ctypes.data), 8 * edge_room
    edges = Sources(integers(scratch), doubles(scratch + step))
    runs = Sources(integers(scratch + 2 * step), doubles(scratch + 3 * step))
    inflow = doubles(scratch + 4 * step)
    for k in range(blocks.size):
        block = blocks[k]
        open_edges(programs, table, block, edges)
        program = programs.block_program[block]
        for batch in range(programs.program_start[program], programs.program_start[program + 1]):
            core = programs.batch_core[batch]
            size = cores.start[core + 1] - cores.start[core]
            for tile in range(programs.batch_start[batch], programs.batch_start[batch + 1]):
                gather(programs, leaves, tile, size, edges, runs, inflow, AHEAD)
                number, offset = programs.tile_number[tile], programs.tile_offset[tile]
                old, new = (
                    shifted(doubles(x[block]), offset),
                    shifted(doubles(target[block]), offset),
                )
                rate, rates, stored = tile_of(open_field(diagonal_at), block, number, size)
                mark, marks, marked = 1.0, rates, 0
                if active_at:
                    mark, marks, marked = tile_of(open_field(active_at), block, number, size)
                for i in range(0, size, WIDTH):
                    prefetch(new, i + AHEAD)
                    stays = splat(1.0) - splat(tick) * (splat(rate) + load_below(rates, i, stored))
                    value = multiply_add(
                        splat(tick), load(inflow, i), stays * load_below(old, i, size)
                    )
                    if active_at:
                        value = where(splat(mark) + load_below(marks, i, marked), value)
                    store_below(new, i, size, value)
        figures[k, 0] = doubles(target[block])[watched_place] if block == watched_block else 0.0
    restore_denormals(mode)
