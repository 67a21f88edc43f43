"""The kernel behind every sweep and product.

For each batch of tiles it gathers what each tile pulls from the others, which leaves
``new[i] = base[i] + gain[i] * (core's row i) . values`` for each state. It works through the core
with a tile in each lane, and writes the result back while it adds up the figures.
"""

from __future__ import annotations

from typing import NamedTuple

from wavefront.arrays import Floats, Ints
from wavefront.jit import inlined, kernel
from wavefront.matrix.cores import CoreArrays, open_cores
from wavefront.matrix.field import open_field, tile_of
from wavefront.matrix.leaves import LeafArrays, open_leaves
from wavefront.matrix.operator import ProgramArrays, open_programs
from wavefront.matrix.pointers import doubles, integers, shifted
from wavefront.matrix.simd import (
    WIDTH,
    Lanes,
    absolute,
    below,
    flush_denormals,
    lane_max,
    lane_sum,
    larger,
    load,
    load_below,
    load_where,
    multiply_add,
    prefetch,
    restore_denormals,
    splat,
    store,
    store_below,
    transpose,
    where,
)

_SQUARE = WIDTH * WIDTH
_AHEAD = 1024  # states; so far ahead of the sweep its sources are fetched from memory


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
    edge_room: int
    solve: int  # 1 to divide by the diagonal, 0 for a product
    backward: int


def scratch_size(tile_room: int, batch_room: int, edge_room: int, weights: int) -> int:
    return 2 * tile_room + 3 * batch_room + 2 * edge_room + WIDTH * (4 + 2 * weights)


@kernel
def relax(call: Call, scale: float, keep: float, blocks: Ints, figures: Floats) -> None:
    """Run the blocks in turn. A row of `figures` gets the sums, then the relative change."""
    mode = flush_denormals()
    programs, leaves = open_programs(call.programs), open_leaves(call.leaves)
    cores, table = open_cores(call.cores), integers(call.x)
    zeros = doubles(call.scratch)
    inflow = shifted(zeros, call.tile_room)
    values = shifted(inflow, call.tile_room)
    base = shifted(values, call.batch_room)
    gain = shifted(base, call.batch_room)
    edge_scale = shifted(gain, call.batch_room)
    edge_address = integers(
        call.scratch + 8 * (2 * call.tile_room + 3 * call.batch_room + call.edge_room)
    )
    sums = shifted(edge_scale, 2 * call.edge_room)
    count = 3 + 2 * call.weight_count
    result = values if call.x == call.target else base
    ahead = -_AHEAD if call.backward else _AHEAD

    for k in range(blocks.size):
        block = blocks[k]
        edge_address[0], edge_scale[0] = table[block], 1.0
        first = programs.edge_start[block]
        for edge in range(first, programs.edge_start[block + 1]):
            edge_address[edge - first + 1] = table[programs.edge_block[edge]]
            edge_scale[edge - first + 1] = programs.edge_scale[edge]
        for i in range(count + 1):
            store(sums, WIDTH * i, splat(0.0))

        first = programs.program_start[programs.block_program[block]]
        end = programs.program_start[programs.block_program[block] + 1]
        for step in range(first, end):
            batch = first + end - 1 - step if call.backward else step
            core, tiles = programs.batch_core[batch], programs.batch_start[batch]
            lanes = programs.batch_start[batch + 1] - tiles
            size = cores.start[core + 1] - cores.start[core]
            spread = WIDTH if lanes > 1 else 1  # eight states of each lane, then the next eight
            for lane in range(lanes):
                tile, at = tiles + lane, WIDTH * lane
                _gather(
                    programs, leaves, tile, size, edge_address, edge_scale, zeros, inflow, ahead
                )
                number, offset = programs.tile_number[tile], programs.tile_offset[tile]
                _add_sources(call, block, number, offset, size, inflow)
                old = shifted(doubles(table[block]), offset)
                outputs = shifted(values, at), shifted(base, at), shifted(gain, at)
                _prepare(
                    call, scale, keep, block, number, size, old, inflow, outputs, spread, ahead
                )
            if lanes > 1:
                _solve_lanes(cores, core, values, base, gain, result, call.backward)
            else:
                _solve_one(cores, core, values, base, gain, result, call.backward)
            for lane in range(lanes):
                number, offset = (
                    programs.tile_number[tiles + lane],
                    programs.tile_offset[tiles + lane],
                )
                new = shifted(result, WIDTH * lane)
                _finish(call, block, number, offset, size, new, spread, inflow, sums)

        for i in range(count):
            figures[k, i] = lane_sum(load(sums, WIDTH * (i + 1)))
        figures[k, count] = lane_max(load(sums, 0))
    restore_denormals(mode)


@inlined
def _gather(
    programs: ProgramArrays,
    leaves: LeafArrays,
    tile: int,
    size: int,
    edge_address: Ints,
    edge_scale: Floats,
    zeros: Floats,
    inflow: Floats,
    ahead: int,
) -> None:
    """Set `inflow` to what a tile pulls from other tiles."""
    term = programs.term_start[tile]
    end = term + programs.tile_runs[tile]
    so_far = zeros
    while True:
        a, scale_a = _source(programs, term, end, edge_address, edge_scale, zeros)
        b, scale_b = _source(programs, term + 1, end, edge_address, edge_scale, zeros)
        c, scale_c = _source(programs, term + 2, end, edge_address, edge_scale, zeros)
        d, scale_d = _source(programs, term + 3, end, edge_address, edge_scale, zeros)
        i = 0
        while i < size:
            prefetch(a, i + ahead)
            prefetch(b, i + ahead)
            prefetch(c, i + ahead)
            prefetch(d, i + ahead)
            total = multiply_add(splat(scale_a), load_below(a, i, size), load(so_far, i))
            total = multiply_add(splat(scale_b), load_below(b, i, size), total)
            total = multiply_add(splat(scale_c), load_below(c, i, size), total)
            store(inflow, i, multiply_add(splat(scale_d), load_below(d, i, size), total))
            i += WIDTH
        so_far = inflow
        term += 4
        if term >= end:
            break

    for term in range(end, programs.term_start[tile + 1]):
        source, scale = _source(programs, term, term + 1, edge_address, edge_scale, zeros)
        leaf = programs.term_leaf[term]
        for k in range(leaves.chunk_start[leaf], leaves.chunk_start[leaf + 1]):
            row, rates = leaves.chunk_row[k], load(leaves.chunk_values, WIDTH * k)
            prefetch(source, leaves.chunk_column[k] + ahead)
            pulled = load_where(source, leaves.chunk_column[k], rates)
            store(inflow, row, multiply_add(splat(scale) * rates, pulled, load(inflow, row)))
        for k in range(leaves.entry_start[leaf], leaves.entry_start[leaf + 1]):
            rate = scale * leaves.entry_value[k]
            inflow[leaves.entry_row[k]] += rate * source[leaves.entry_column[k]]


@inlined
def _source(
    programs: ProgramArrays, term: int, end: int, address: Ints, scale: Floats, zeros: Floats
) -> tuple[Floats, float]:
    if term >= end:
        return zeros, 0.0
    edge = programs.term_edge[term]
    source = shifted(doubles(address[edge]), programs.term_offset[term])
    return source, scale[edge] * programs.term_scale[term]


@inlined
def _values(field: tuple[float, Floats, int], i: int) -> Lanes:
    constant, leaf, length = field
    return splat(constant) + load_below(leaf, i, length) if length else splat(constant)


@inlined
def _add_sources(call: Call, block: int, tile: int, offset: int, size: int, inflow: Floats) -> None:
    if call.constant:
        constant = tile_of(open_field(call.constant), block, tile, size)
        for i in range(0, size, WIDTH):
            store(inflow, i, load(inflow, i) + _values(constant, i))
    if call.forcing:
        forcing = shifted(doubles(integers(call.forcing)[block]), offset)
        for i in range(0, size, WIDTH):
            store(inflow, i, load(inflow, i) + load_below(forcing, i, size))


@inlined
def _prepare(
    call: Call,
    scale: float,
    keep: float,
    block: int,
    tile: int,
    size: int,
    old: Floats,
    inflow: Floats,
    outputs: tuple[Floats, Floats, Floats],
    spread: int,
    ahead: int,
) -> None:
    values, base, gain = outputs
    diagonal = tile_of(open_field(call.diagonal), block, tile, size)
    active = (1.0, old, 0)
    if call.active:
        active = tile_of(open_field(call.active), block, tile, size)
    i = 0
    while i < size:
        prefetch(old, i + ahead)
        x, exit_rate = load_below(old, i, size), _values(diagonal, i)
        step = where(_values(active, i), splat(scale))
        if call.solve:
            factor = where(exit_rate, step / exit_rate)
            kept = splat(1.0) - where(exit_rate, step)
        else:
            factor = step
            kept = splat(keep) - step * exit_rate
        store(values, i * spread, x)
        store(gain, i * spread, factor)
        store(base, i * spread, multiply_add(factor, load(inflow, i), kept * x))
        i += WIDTH


@inlined
def _solve_lanes(
    cores: CoreArrays,
    core: int,
    values: Floats,
    base: Floats,
    gain: Floats,
    result: Floats,
    backward: int,
) -> None:
    first, end = cores.start[core], cores.start[core + 1]
    for at in range(0, WIDTH * (end - first), _SQUARE):
        transpose(values, at)
        transpose(base, at)
        transpose(gain, at)
    for step in range(first, end):
        row = first + end - 1 - step if backward else step
        pulled, k = splat(0.0), cores.row_start[row]
        while k < cores.row_start[row + 1]:
            pulled = multiply_add(
                splat(cores.value[k]), load(values, WIDTH * cores.column[k]), pulled
            )
            k += 1
        at = WIDTH * cores.state[row]
        store(result, at, multiply_add(load(gain, at), pulled, load(base, at)))
    for at in range(0, WIDTH * (end - first), _SQUARE):
        transpose(result, at)


@inlined
def _solve_one(
    cores: CoreArrays,
    core: int,
    values: Floats,
    base: Floats,
    gain: Floats,
    result: Floats,
    backward: int,
) -> None:
    first, end = cores.start[core], cores.start[core + 1]
    for step in range(first, end):
        row = first + end - 1 - step if backward else step
        pulled = 0.0
        for k in range(cores.row_start[row], cores.row_start[row + 1]):
            pulled += cores.value[k] * values[cores.column[k]]
        i = cores.state[row]
        result[i] = base[i] + gain[i] * pulled


@inlined
def _finish(
    call: Call,
    block: int,
    tile: int,
    offset: int,
    size: int,
    new: Floats,
    spread: int,
    changes: Floats,
    sums: Floats,
) -> None:
    """Write a tile's new values, and add to the figures."""
    old = shifted(doubles(integers(call.x)[block]), offset)
    target = shifted(doubles(integers(call.target)[block]), offset)
    diagonal = tile_of(open_field(call.diagonal), block, tile, size)
    relative, total = load(sums, 0), load(sums, WIDTH)
    change, flow = load(sums, 2 * WIDTH), load(sums, 3 * WIDTH)
    i = 0
    while i < size:
        x = below(load(new, i * spread), i, size)
        delta = absolute(x - load_below(old, i, size))
        store_below(target, i, size, x)
        store(changes, i, delta)
        relative = larger(delta / absolute(x), relative)
        total = total + absolute(x)
        change = change + delta
        flow = multiply_add(_values(diagonal, i), delta, flow)
        i += WIDTH
    store(sums, 0, relative)
    store(sums, WIDTH, total)
    store(sums, 2 * WIDTH, change)
    store(sums, 3 * WIDTH, flow)

    for k in range(call.weight_count):
        weight = tile_of(open_field(integers(call.weights)[k]), block, tile, size)
        if weight[0] == 0 and weight[2] == 0:
            continue
        dot_at, change_at = WIDTH * (4 + k), WIDTH * (4 + call.weight_count + k)
        dot, change = load(sums, dot_at), load(sums, change_at)
        i = 0
        while i < size:
            w = _values(weight, i)
            dot = multiply_add(w, below(load(new, i * spread), i, size), dot)
            change = multiply_add(absolute(w), load(changes, i), change)
            i += WIDTH
        store(sums, dot_at, dot)
        store(sums, change_at, change)
