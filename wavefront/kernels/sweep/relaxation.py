"""The compiled loop behind every Gauss-Seidel or SOR sweep, Jacobi step and product.

For each batch of tiles it gathers what each tile pulls from the others, works through the core
with a tile in each lane, and writes the result back.
"""

from __future__ import annotations

from typing import NamedTuple

from wavefront.kernels import simd
from wavefront.kernels.cores import open_cores
from wavefront.kernels.inflow import AHEAD, Sources, add_field, gather, open_edges
from wavefront.kernels.leaves import open_leaves
from wavefront.kernels.operator import open_programs
from wavefront.kernels.simd import WIDTH, load, splat, store
from wavefront.kernels.sweep.interleaving import FIELD_HEAD, forget, read, spread, write
from wavefront.kernels.sweep.substitution import Batch, Rule, solve_lanes, solve_one, weigh
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import inlined, kernel
from wavefront.util.pointers import address_of, doubles, integers, opener, shifted


class Call(NamedTuple):
    """The kernel's whole-number arguments. Most are addresses, 0 for what is absent."""

    programs: int
    leaves: int
    cores: int
    x: int  # the table of the blocks' addresses, as are the next two
    target: int
    forcing: int
    diagonal: int
    active: int
    constant: int
    weights: int  # the table of the fields' addresses
    weight_count: int
    scratch: int  # aligned; its parts are listed in `relax`
    tile_room: int  # the largest tile, rounded up to whole lanes
    batch_room: int  # likewise for the largest batch
    edge_room: int  # and for the most edges of a block or runs of a tile
    solve: int  # 1 to divide by the diagonal, 0 for a product
    backward: int
    twist: int  # the blocks before it go the other way


_open_call = opener(Call)


def scratch_size(tile_room: int, batch_room: int, edge_room: int, weights: int) -> int:
    """Return the number of doubles of scratch space that `relax` needs."""
    fields = (2 + weights) * (FIELD_HEAD + batch_room)
    return 2 * tile_room + 3 * batch_room + 4 * edge_room + WIDTH * (7 + 2 * weights) + fields


@kernel
def relax(arguments: int, scale: float, keep: float, blocks: Ints, figures: Floats) -> None:
    """Run the blocks in turn. A row of `figures` gets the sums, then the relative change."""
    mode, call = simd.flush_denormals(), _open_call(arguments)
    programs, leaves = open_programs(call.programs), open_leaves(call.leaves)
    cores, table = open_cores(call.cores), integers(call.x)
    count = 3 + 2 * call.weight_count

    zeros = doubles(call.scratch)
    before = shifted(zeros, call.tile_room)
    spare = shifted(before, call.tile_room)
    inflow = shifted(spare, call.batch_room)
    values = shifted(inflow, call.batch_room)
    at, step = address_of(shifted(values, call.batch_room)), 8 * call.edge_room
    edges = Sources(integers(at), doubles(at + step))
    runs = Sources(integers(at + 2 * step), doubles(at + 3 * step))
    pulled = integers(at + 4 * step)
    old, new = shifted(pulled, WIDTH), shifted(pulled, 2 * WIDTH)
    sums = doubles(address_of(shifted(new, WIDTH)))
    diagonal = address_of(shifted(sums, WIDTH * (count + 1)))
    room = 8 * (FIELD_HEAD + call.batch_room)
    for k in range(2 + call.weight_count):
        forget(diagonal + k * room)
    active = diagonal + room if call.active else 0
    result = values if call.x == call.target else inflow
    batch = Batch(values, inflow, result, spare, before, diagonal, active, sums)

    for k in range(blocks.size):
        block = blocks[k]
        rule = Rule(scale, keep, call.solve, call.backward ^ (block < call.twist))
        ahead = -AHEAD if rule.backward else AHEAD
        open_edges(programs, table, block, edges)
        for i in range(count + 1):
            store(sums, WIDTH * i, splat(0.0))

        first = programs.program_start[programs.block_program[block]]
        end = programs.program_start[programs.block_program[block] + 1]
        for turn in range(first, end):
            number = first + end - 1 - turn if rule.backward else turn
            core, tiles = programs.batch_core[number], programs.batch_start[number]
            lanes = programs.batch_start[number + 1] - tiles
            size = cores.start[core + 1] - cores.start[core]
            numbers, padded = shifted(programs.tile_number, tiles), (size + WIDTH - 1) & -WIDTH
            for lane in range(lanes):
                offset = programs.tile_offset[tiles + lane]
                own = inflow if lanes == 1 else shifted(spare, lane * padded)
                pulled[lane], old[lane] = address_of(own), table[block] + 8 * offset
                new[lane] = integers(call.target)[block] + 8 * offset
                for i in range(0, size, WIDTH):
                    simd.prefetch(doubles(old[lane]), i + ahead)
                gather(programs, leaves, tiles + lane, size, edges, runs, own, ahead, 0)
                _add_sources(call, block, numbers[lane], offset, size, own)
            for lane in range(lanes, WIDTH):
                pulled[lane], old[lane], new[lane] = call.scratch, call.scratch, address_of(spare)

            for part in range(1 if lanes == 1 else 2):
                read(pulled if part else old, lanes, size, inflow if part else values)
            for part in range(2 if active else 1):
                field = call.active if part else call.diagonal
                spread(field, block, numbers, lanes, size, zeros, diagonal + part * room)
            if lanes > 1:
                solve_lanes(cores, core, rule, batch)
            else:
                solve_one(cores, core, rule, batch)
            for i in range(call.weight_count):
                weight = diagonal + (2 + i) * room
                if spread(integers(call.weights)[i], block, numbers, lanes, size, zeros, weight):
                    length = padded if lanes == 1 else WIDTH * size
                    weigh(batch, length, weight, i, call.weight_count)
            write(result, lanes, size, new)

        for i in range(count):
            figures[k, i] = simd.lane_sum(load(sums, WIDTH * (i + 1)))
        figures[k, count] = simd.lane_max(load(sums, 0))
    simd.restore_denormals(mode)


@inlined
def _add_sources(call: Call, block: int, tile: int, offset: int, size: int, inflow: Floats) -> None:
    if call.constant:
        add_field(call.constant, block, tile, size, inflow)
    if call.forcing:
        forcing = shifted(doubles(integers(call.forcing)[block]), offset)
        for i in range(0, size, WIDTH):
            store(inflow, i, load(inflow, i) + simd.load_below(forcing, i, size))
