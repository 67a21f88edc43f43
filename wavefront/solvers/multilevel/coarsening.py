"""The flows between a domain's lumps and the resistances within them, in one pass."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wavefront.kernels.rows import PLACE, SHIFT
from wavefront.matrix.ragged import group, ranges
from wavefront.solvers.multilevel.graph import IN, OUT, Arrays, BlockRows, Graph
from wavefront.solvers.multilevel.resistance import LARGEST, find_resistances
from wavefront.util.arrays import Float32s, Floats, Int32s, Int64s, Ints
from wavefront.util.jit import inlined, kernel
from wavefront.util.pointers import doubles, integers, raw, shifted

# A block's table: the addresses of three arrays a direction and of its leaks; its first state.
_LEAKS, _FIRST, _TABLES = 6, 7, 8

# Each column's edge; each state's position in its lump; a lump's conductances, faces and shares.
_Scratch = tuple[Int64s, Int64s, Floats, Floats, Floats]


class Surroundings(NamedTuple):
    """What is known of the states of a domain and of its neighbours, by block."""

    mass: Int64s  # the address of the block's masses
    lump: Int64s  # likewise of their lumps, as doubles, counted from 1 in each domain; 0 is none
    first: Int64s  # the column of the first lump of its domain


def coarsen(
    blocks: Ints,
    rows: list[BlockRows],
    lump: Int32s,
    around: Surroundings,
    sizes: tuple[int, int],
    scatter: float,
) -> tuple[Graph, Floats, Float32s]:
    """Return the flows of a domain's lumps, their leaks, and the resistance behind each edge.

    `lump` has the lumps of these blocks' states, and `sizes` the numbers of rows and of columns.
    """
    (count, columns), lengths = sizes, np.array([len(leak) for _, _, leak in rows])
    tables = np.zeros((len(around.mass), _TABLES), np.int64)
    tables[blocks, :_FIRST] = [
        [a.ctypes.data for a in (*out, *into, leak)] for out, into, leak in rows
    ]
    tables[blocks, _FIRST] = np.cumsum(lengths) - lengths
    start, order = group(lump + 1, count + 1)
    members = ranges(blocks.astype(np.int64) << SHIFT, lengths)[1][order]

    room = sum(len(out.rate) + len(into.rate) for out, into, _ in rows)
    graph = Graph(np.zeros(count + 1, np.int64), np.empty(room, np.int32), np.empty((room, 2)))
    leak, resistance = np.zeros(count), np.zeros(room, np.float32)
    scratch = (
        *(np.full(columns, -1), np.empty(len(lump), np.int64)),
        *(np.empty(LARGEST**2), np.empty(LARGEST * columns), np.empty(LARGEST)),
    )
    _coarsen(tables, around[:], (start, members), scatter, scratch, graph[:], (leak, resistance))
    used = graph.start[-1]
    kept = Graph(graph.start, graph.column[:used].copy(), graph.values[:used].copy())
    return kept, leak, resistance[:used].copy()


@kernel
def _coarsen(
    blocks: Int64s,
    around: tuple[Int64s, ...],
    lists: tuple[Int64s, Ints],
    scatter: float,
    scratch: _Scratch,
    graph: Arrays,
    results: tuple[Floats, Float32s],
) -> None:
    tables, known, room, edges = raw(blocks), raw(around), raw(scratch), raw(graph)
    (member_start, all_members), (leak, resistance) = raw(lists), raw(results)
    (_, _, inner, faces, shares), start = room, edges[0]
    for own in range(results[0].size):
        members = shifted(all_members, member_start[own + 1])
        size, top = member_start[own + 2] - member_start[own + 1], start[own]
        kept = size if 1 < size <= LARGEST else 0  # the states whose conductances are kept
        _arrange(members, kept, tables, known[0], room)
        start[own + 1] = top
        for m in range(size):
            leak[own] += _add_state((own, kept, m), members[m], tables, known, scatter, room, edges)
        if kept:
            count = start[own + 1] - top
            find_resistances(inner, faces, shares, kept, count, shifted(resistance, top))


@inlined
def _arrange(members: Ints, kept: int, tables: Int64s, mass_at: Int64s, scratch: _Scratch) -> None:
    """Put a lump's heaviest state first, and note each state's position and share of the mass."""
    (_, position, inner, _, shares), total = scratch, 0.0
    for m in range(kept):
        shares[m] = doubles(mass_at[members[m] >> SHIFT])[members[m] & PLACE]
        total += shares[m]
        if shares[m] > shares[0]:
            members[m], members[0] = members[0], members[m]
            shares[m], shares[0] = shares[0], shares[m]
    for m in range(kept):
        position[tables[_TABLES * (members[m] >> SHIFT) + _FIRST] + (members[m] & PLACE)] = m
        shares[m] /= total
    for k in range(kept * kept):
        inner[k] = 0.0


@inlined
def _add_state(
    where: tuple[int, int, int],
    state: int,
    tables: Int64s,
    around: tuple[Int64s, ...],
    scatter: float,
    scratch: _Scratch,
    graph: Arrays,
) -> float:
    """Add a state's flows to its lump's edges, faces and conductances. Return the flow that leaks.

    `where` has the lump, the number of its states that are kept, and the position of this one.
    """
    (own, kept, m), (mass_at, lump_at, first) = where, around
    (place, position, inner, faces, _), (start, column, flow) = scratch, graph
    table, i = shifted(tables, _TABLES * (state >> SHIFT)), state & PLACE
    mass, leaving, lost = doubles(mass_at[state >> SHIFT])[i], 0.0, 0.0
    top, used = start[own], start[own + 1]
    for way in (OUT, IN):
        begin, address = integers(table[3 * way]), integers(table[3 * way + 1])
        rate = doubles(table[3 * way + 2])
        for k in range(begin[i], begin[i + 1]):
            block, j = address[k] >> SHIFT, address[k] & PLACE
            name = int(doubles(lump_at[block])[j])
            if way == OUT:
                leaving, lost = leaving + rate[k], lost + (0.0 if name else rate[k])
            if not name:
                continue
            other = first[block] + name - 1
            amount = rate[k] * (doubles(mass_at[block])[j] if way == IN else mass)
            if other == own:
                if kept:
                    inner[kept * m + position[tables[_TABLES * block + _FIRST] + j]] += amount / 2
                continue
            if place[other] < top:
                place[other], column[used] = used, other
                flow[2 * used + OUT] = flow[2 * used + IN] = 0.0
                for each in range(kept):
                    faces[kept * (used - top) + each] = 0.0
                used += 1
            flow[2 * place[other] + way] += amount
            if kept:
                faces[kept * (place[other] - top) + m] += amount / 2
    start[own + 1] = used
    return (doubles(table[_LEAKS])[i] + lost + scatter * leaving) * mass
