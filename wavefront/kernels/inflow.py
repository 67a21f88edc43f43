"""The first half of a sweep: adding up what flows into a tile from the other tiles."""

from __future__ import annotations

from typing import NamedTuple

from wavefront.kernels import simd
from wavefront.kernels.leaves import LeafArrays
from wavefront.kernels.operator import ProgramArrays
from wavefront.kernels.simd import WIDTH, load, splat, store
from wavefront.matrix.field import open_field, tile_of
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import inlined
from wavefront.util.pointers import doubles, shifted

AHEAD = 1024  # states; so far ahead of a sweep its sources are fetched from memory
_STRIP = 4 * WIDTH  # states that are summed in registers


class Sources(NamedTuple):
    """Pointers to scaled stretches of the vector."""

    address: Ints
    scale: Floats


@inlined
def open_edges(programs: ProgramArrays, table: Ints, block: int, edges: Sources) -> None:
    """List the blocks that one pulls from, itself first."""
    edges.address[0], edges.scale[0] = table[block], 1.0
    first = programs.edge_start[block]
    for edge in range(first, programs.edge_start[block + 1]):
        edges.address[edge - first + 1] = table[programs.edge_block[edge]]
        edges.scale[edge - first + 1] = programs.edge_scale[edge]


@inlined
def gather(
    programs: ProgramArrays,
    leaves: LeafArrays,
    tile: int,
    size: int,
    edges: Sources,
    runs: Sources,
    inflow: Floats,
    ahead: int,
    skipped: int,
) -> None:
    """Set `inflow` to what a tile gets by its terms, padded with 0. `runs` is scratch space.

    The terms from the address `skipped` are left out, unless that is 0.
    """
    first, count = programs.term_start[tile], programs.tile_runs[tile]
    for k in range(count):
        runs.address[k], runs.scale[k] = _source(programs, first + k, edges)
    _sum_runs(runs, count, size, inflow, ahead)

    for term in range(first + count, programs.term_start[tile + 1]):
        address, scale = _source(programs, term, edges)
        if skipped and address == skipped:
            continue
        source, leaf = doubles(address), programs.term_leaf[term]
        for k in range(leaves.chunk_start[leaf], leaves.chunk_start[leaf + 1]):
            row, rates = leaves.chunk_row[k], load(leaves.chunk_values, WIDTH * k)
            simd.prefetch(source, leaves.chunk_column[k] + ahead)
            pulled = simd.load_where(source, leaves.chunk_column[k], rates)
            store(inflow, row, simd.multiply_add(splat(scale) * rates, pulled, load(inflow, row)))
        add_entries(leaves, leaf, source, scale, inflow, ahead)


@inlined
def add_entries(
    leaves: LeafArrays, leaf: int, source: Floats, scale: float, inflow: Floats, ahead: int
) -> None:
    """Add what flows by the single entries of a leaf."""
    for k in range(leaves.entry_start[leaf], leaves.entry_start[leaf + 1]):
        row, column = leaves.entry_row[k], leaves.entry_column[k]
        simd.prefetch(source, column + ahead)
        inflow[row] = simd.fused(scale * leaves.entry_value[k], source[column], inflow[row])


@inlined
def add_field(field: int, block: int, tile: int, size: int, inflow: Floats) -> None:
    """Add a tile's values of the field at this address."""
    constant, leaf, stored = tile_of(open_field(field), block, tile, size)
    for i in range(0, size, WIDTH):
        source = simd.below(splat(constant), i, size) + simd.load_below(leaf, i, stored)
        store(inflow, i, load(inflow, i) + source)


@inlined
def _source(programs: ProgramArrays, term: int, edges: Sources) -> tuple[int, float]:
    edge = programs.term_edge[term]
    address = edges.address[edge] + 8 * programs.term_offset[term]
    return address, edges.scale[edge] * programs.term_scale[term]


@inlined
def _sum_runs(runs: Sources, count: int, size: int, inflow: Floats, ahead: int) -> None:
    if size < WIDTH:
        a = splat(0.0)
        for k in range(count):
            a = simd.multiply_add(
                splat(runs.scale[k]), simd.load_below(doubles(runs.address[k]), 0, size), a
            )
        store(inflow, 0, a)
        return

    # The last vectors overlap instead of passing the end, which needs no masks.
    store(inflow, (size - 1) & -WIDTH, splat(0.0))
    last, i = size - WIDTH, 0
    while i < size:
        at = min(i, last), min(i + WIDTH, last), min(i + 2 * WIDTH, last), min(i + 3 * WIDTH, last)
        a = b = c = d = splat(0.0)
        k = 0
        while k < count:
            source, scale = doubles(runs.address[k]), splat(runs.scale[k])
            coming = shifted(source, i + ahead)
            for line in range(0, _STRIP, WIDTH):
                simd.prefetch(coming, line)
            a = simd.multiply_add(scale, load(source, at[0]), a)
            b = simd.multiply_add(scale, load(source, at[1]), b)
            c = simd.multiply_add(scale, load(source, at[2]), c)
            d = simd.multiply_add(scale, load(source, at[3]), d)
            k += 1
        store(inflow, at[0], a)
        store(inflow, at[1], b)
        store(inflow, at[2], c)
        store(inflow, at[3], d)
        i += _STRIP
