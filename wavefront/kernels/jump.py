"""One step of uniformisation.

Unlike a sweep it has no order to keep and no figures to add up, so each tile is a single gather.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from wavefront.kernels import simd
from wavefront.kernels.cores import open_cores
from wavefront.kernels.inflow import AHEAD, Sources, gather, open_edges
from wavefront.kernels.leaves import open_leaves
from wavefront.kernels.operator import Operator, open_programs
from wavefront.kernels.simd import WIDTH, load, splat
from wavefront.kernels.task import Blocks, Question, Task
from wavefront.matrix.field import Field, open_field, tile_of
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel
from wavefront.util.pointers import doubles, integers, shifted


@dataclass(frozen=True, eq=False)
class UniformisationStep(Task):
    """One step of the uniformised chain, from one vector into another.

    ``target = x + tick (A x - diagonal x)`` where `active` is not 0, and 0 elsewhere.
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
        vectors, scratch = (self.x.address, self.target.address), (memory.ctypes.data, edge_room)
        _jump(*parts, *fields, *vectors, self.tick, *self.watched, *scratch, blocks, figures)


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
    mode = simd.flush_denormals()
    programs, leaves = open_programs(programs_at), open_leaves(leaves_at)
    cores, table = open_cores(cores_at), integers(x.ctypes.data)
    step = 8 * edge_room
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
                old = shifted(doubles(x[block]), offset)
                new = shifted(doubles(target[block]), offset)
                rate, rates, stored = tile_of(open_field(diagonal_at), block, number, size)
                mark, marks, marked = 1.0, rates, 0
                if active_at:
                    mark, marks, marked = tile_of(open_field(active_at), block, number, size)
                for i in range(0, size, WIDTH):
                    simd.prefetch(new, i + AHEAD)
                    stays = splat(1.0) - splat(tick) * (
                        splat(rate) + simd.load_below(rates, i, stored)
                    )
                    value = simd.multiply_add(
                        splat(tick), load(inflow, i), stays * simd.load_below(old, i, size)
                    )
                    if active_at:
                        value = simd.where(splat(mark) + simd.load_below(marks, i, marked), value)
                    simd.store_below(new, i, size, value)
        figures[k, 0] = doubles(target[block])[watched_place] if block == watched_block else 0.0
    simd.restore_denormals(mode)
