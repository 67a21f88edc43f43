"""One step of uniformisation.

Unlike a sweep it has no order to keep, so each tile is a single gather.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from wavefront.kernels import simd
from wavefront.kernels.cores import open_cores
from wavefront.kernels.inflow import AHEAD, Sources, add_entries, add_field, gather, open_edges
from wavefront.kernels.leaves import open_leaves
from wavefront.kernels.operator import Operator, open_programs
from wavefront.kernels.simd import WIDTH, load, splat
from wavefront.kernels.task import Blocks, Question, Task
from wavefront.matrix.field import Field, open_field, tile_of
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel
from wavefront.util.pointers import address_of, doubles, integers, shifted


@dataclass(frozen=True, eq=False)
class UniformisationStep(Task):
    """One step of the uniformised chain, from one vector into another.

    With ``y = x + tick (A x - diagonal x + constant)``, the target becomes
    ``y + momentum (y - target)`` where `active` is not 0, and 0 elsewhere. So much of that as
    `weight` says is added to `total`. The operator must have been built without cores, and x
    must be finite.

    Report the new value of one state, given as its block and its place there. With a `measure`,
    also report the target's 1-norm, and its product with that.
    """

    operator: Operator
    diagonal: Field
    active: Field | None
    x: Blocks
    target: Blocks
    tick: float
    watched: tuple[int, int] = (-1, 0)
    momentum: float = 0.0
    measure: Field | None = None
    constant: Field | None = None
    total: Blocks | None = None
    weight: float = 0.0
    backward: ClassVar[bool] = False

    @property
    def sums(self) -> int:
        return 3 if self.measure else 1

    @property
    def question(self) -> Question:
        given = self.operator, self.diagonal, self.active, self.x, self.target
        more = self.momentum, self.measure, self.constant, self.total, self.weight
        plain: Question = "jump", *given, self.tick, self.watched
        return ("jump", *plain[1:], *more) if any(more) else plain

    def run(self, blocks: Ints, figures: Floats) -> None:
        operator = self.operator
        parts = operator.address, operator.leaves.address, operator.cores.address
        active, measure, constant = (
            each.address if each else 0 for each in (self.active, self.measure, self.constant)
        )
        fields = self.diagonal.address, active, measure, constant
        tile_room, edge_room = operator.room
        memory = np.empty(4 * edge_room + 2 * tile_room + 5 * WIDTH)
        vectors = self.x.address, self.target.address, (self.total or self.target).address
        _jump(
            *parts,
            *fields,
            *vectors,
            self.tick,
            float(self.momentum),
            float(self.weight) if self.total else 0.0,
            *self.watched,
            -(-memory.ctypes.data // 64) * 64,
            edge_room,
            tile_room,
            blocks,
            figures,
        )


@kernel
def _jump(
    programs_at: int,
    leaves_at: int,
    cores_at: int,
    diagonal_at: int,
    active_at: int,
    measure_at: int,
    constant_at: int,
    x: Ints,
    target: Ints,
    total: Ints,
    tick: float,
    momentum: float,
    weight: float,
    watched_block: int,
    watched_place: int,
    scratch: int,
    edge_room: int,
    tile_room: int,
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
    own = shifted(inflow, tile_room + 2 * WIDTH)  # a tile between zeros, so chunks need no masks
    simd.store(own, -WIDTH, splat(0.0))
    for k in range(blocks.size):
        block = blocks[k]
        open_edges(programs, table, block, edges)
        program = programs.block_program[block]
        norm = measured = splat(0.0)
        for batch in range(programs.program_start[program], programs.program_start[program + 1]):
            core = programs.batch_core[batch]
            size = cores.start[core + 1] - cores.start[core]
            for tile in range(programs.batch_start[batch], programs.batch_start[batch + 1]):
                number, offset = programs.tile_number[tile], programs.tile_offset[tile]
                old = shifted(doubles(x[block]), offset)
                new = shifted(doubles(target[block]), offset)
                rate, rates, stored = tile_of(open_field(diagonal_at), block, number, size)
                mark, marks, marked = 1.0, rates, 0
                if active_at:
                    mark, marks, marked = tile_of(open_field(active_at), block, number, size)
                if not (mark or marked):
                    for i in range(0, size, WIDTH):
                        simd.store_below(new, i, size, splat(0.0))
                    continue
                for i in range(0, size + WIDTH, WIDTH):
                    simd.store(own, i, simd.load_below(old, i, size))
                merged, chunk, end = programs.tile_merged[tile], 0, 0
                skipped = address_of(old) if merged >= 0 else 0
                gather(programs, leaves, tile, size, edges, runs, inflow, AHEAD, skipped)
                if merged >= 0:
                    add_entries(leaves, merged, old, 1.0, inflow, AHEAD)
                    chunk, end = leaves.chunk_start[merged], leaves.chunk_start[merged + 1]
                if constant_at:
                    add_field(constant_at, block, number, size, inflow)
                worth, worths, valued = 0.0, rates, 0
                if measure_at:
                    worth, worths, valued = tile_of(open_field(measure_at), block, number, size)
                sums = shifted(doubles(total[block]), offset)
                for i in range(0, size, WIDTH):
                    simd.prefetch(old, i + AHEAD)
                    simd.prefetch(new, i + AHEAD)
                    pulled = load(inflow, i)
                    while chunk < end and leaves.chunk_row[chunk] == i:
                        source = load(own, leaves.chunk_column[chunk])
                        factor = load(leaves.chunk_values, WIDTH * chunk)
                        pulled, chunk = simd.multiply_add(factor, source, pulled), chunk + 1
                    stays = splat(1.0) - splat(tick) * (
                        splat(rate) + simd.load_below(rates, i, stored)
                    )
                    value = simd.multiply_add(splat(tick), pulled, stays * load(own, i))
                    if momentum:
                        change = value - simd.load_below(new, i, size)
                        value = simd.multiply_add(splat(momentum), change, value)
                    if active_at:
                        value = simd.where(splat(mark) + simd.load_below(marks, i, marked), value)
                    simd.store_below(new, i, size, value)
                    if measure_at:
                        norm = norm + simd.absolute(value)
                        factor = splat(worth) + simd.load_below(worths, i, valued)
                        measured = simd.multiply_add(factor, value, measured)
                    if weight:
                        before = simd.load_below(sums, i, size)
                        simd.store_below(
                            sums, i, size, simd.multiply_add(splat(weight), value, before)
                        )
        figures[k, 0] = doubles(target[block])[watched_place] if block == watched_block else 0.0
        if measure_at:
            figures[k, 1], figures[k, 2] = simd.lane_sum(norm), simd.lane_sum(measured)
    simd.restore_denormals(mode)
