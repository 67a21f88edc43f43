"""Choosing lumps by repeated matching of strongly coupled states.

This is the pairwise aggregation of Notay, "An Aggregation-Based Algebraic Multigrid Method", with
flows for strengths. Pairs are laid side by side where the graph allows: on a grid that gives
boxes, whose chain is as sparse and as regular as the grid's.
"""

from __future__ import annotations

import math

import numpy as np

from wavefront.matrix.ragged import add_up
from wavefront.solvers.multilevel.graph import IN, OUT, Arrays, Graph
from wavefront.util.arrays import Bools, Floats, Int32s
from wavefront.util.jit import inlined, kernel
from wavefront.util.pointers import raw

# Two lumps may join if their flow is this share of their states' strongest, on one side at least.
# That must hold of the sums, which keeps barriers between lumps. It must also hold of the flows out
# of the average state: a fleeting state then goes with its successor, and a tail stays short.
_STRONG = 0.35
_TIE = 0.6  # of the best partner's strength; among those, the order of the states decides
_PARALLEL = 0.7  # of that strength, for a partner that lays the pair beside another
_LIGHT = 0.3  # of a pair's flow; a lighter state that is left over joins it
_STUCK = 0.9  # of a whole chain's states; with more lumps than this, any will do

_FLOW, _OWN, _OTHER = range(3)  # an edge's flow; that from each end, over the most from there
_TINY = 1e-300


def aggregate(
    graph: Graph, leak: Floats, mass: Floats, rounds: int, leverage: float
) -> tuple[Int32s, int]:
    """Return each state's lump, or -1 if it has no mass, and the number of lumps.

    States whose greatest flow is their leak form one lump: they would make any other look leaky.
    Sweeps may hold back a state that others enter at over `leverage` times its own rates. They then
    hardly even it out with its neighbours, so it is only lumped with those that follow it.
    """
    size = graph.size
    total, strongest = leak.copy(), np.zeros(size)
    inner = Graph(graph.start.copy(), np.empty_like(graph.column), np.empty((len(graph.column), 3)))
    _strengths(graph[:], (leak, total, strongest, np.zeros(size), mass), leverage, inner[:])
    leaky = leak >= strongest
    lump, count, members = (
        np.where(leaky, -1, np.arange(size)).astype(np.int32),
        size,
        np.where(leaky, 0.0, 1.0),
    )
    for turn in range(rounds):
        score = np.empty(inner.start[-1])
        _score(inner[:], (strongest, total, members, score))
        pair, count = match(inner, score, total, members > 0)
        lump = np.append(pair, np.int32(-1))[lump]
        if turn == rounds - 1 or count * 1.5 * 2 ** (rounds - 1) < size - leaky.sum():
            break
        inner = inner.contracted(pair, count)
        sums = (add_up(pair + 1, each, count + 1)[1:] for each in (total, strongest, members))
        total, strongest, members = sums
    if len(mass) == size and count + 1 > _STUCK * size:  # no later level could do better
        if leverage < math.inf:
            return aggregate(graph, leak, mass, rounds, math.inf)
        lump, count = lump // 2, (count + 1) // 2
    leaky &= mass[:size] > 0
    lump[leaky] = count
    return lump, count + bool(leaky.any())


def match(graph: Graph, score: Floats, weight: Floats, used: Bools) -> tuple[Int32s, int]:
    """Pair the used states along edges of a positive score. Number the lumps in the states' order.

    A light state that is left over joins its best neighbour.
    """
    size = graph.size
    leader, scratch = np.full(size, -1, np.int32), np.full((4, size), -1, np.int32)
    edges = graph.start, graph.column, score
    if size:
        _grow_pairs(edges, int(np.argmax(weight * used)), (leader, *scratch))
    lump = np.full(size, -1, np.int32)
    return lump, _number(edges, weight, used, leader, np.full(size, -1, np.int32), lump)


@kernel
def _strengths(graph: Arrays, tables: tuple[Floats, ...], leverage: float, inner: Arrays) -> None:
    """Find each state's flows, and keep the edges among the states that can be matched."""
    (start, column, flow), (new_start, new_column, values) = raw(graph), raw(inner)
    (leak, total, strongest, leaving, mass), size, used = raw(tables), tables[0].size, 0
    for i in range(size):
        for k in range(start[i], start[i + 1]):
            total[i] += flow[2 * k] + flow[2 * k + 1]
            held = flow[2 * k + IN] / mass[column[k]] * mass[i] / leverage
            strongest[i] = max(strongest[i], flow[2 * k] + flow[2 * k + 1], held)
            leaving[i] = max(leaving[i], flow[2 * k + OUT])
    for i in range(size):
        for k in range(start[i], start[i + 1] if strongest[i] > leak[i] else 0):
            j, both = column[k], flow[2 * k] + flow[2 * k + 1]
            if j < size and strongest[j] > leak[j]:
                new_column[used], values[3 * used + _FLOW] = j, both
                values[3 * used + _OWN] = flow[2 * k + OUT] / max(leaving[i], _TINY)
                values[3 * used + _OTHER] = flow[2 * k + IN] / max(leaving[j], _TINY)
                used += 1
        new_start[i + 1] = used


@kernel
def _score(graph: Arrays, tables: tuple[Floats, ...]) -> None:
    """A strong edge scores its share of the lighter end's flow."""
    (start, column, values), (strongest, total, members, score) = raw(graph), raw(tables)
    for i in range(tables[0].size):
        for k in range(start[i], start[i + 1]):
            j, flow = column[k], values[3 * k + _FLOW]
            strong = (flow >= _STRONG * min(strongest[i], strongest[j])) & (
                (values[3 * k + _OWN] >= _STRONG * members[i])
                | (values[3 * k + _OTHER] >= _STRONG * members[j])
            )
            score[k] = flow / min(total[i], total[j]) if strong else 0.0


@kernel
def _grow_pairs(graph: Arrays, seed: int, tables: tuple[Int32s, ...]) -> None:
    """Grow a layer of parallel pairs from each seed; the states beside it are the next seeds.

    Both states of a pair get the same one of them as their `leader`. All arrays come in as -1.
    """
    edges, (leader, mate, pairs, seeds, mark) = raw(graph), raw(tables)
    start, column, _ = edges
    seeds[0], mate[seed] = (
        seed,
        seed,
    )  # until it is matched, a state's own number marks it as queued
    queued, taken, scanned, made, grown = 1, 0, 0, 0, 0
    while taken < queued or scanned < tables[0].size:
        if taken < queued:
            i, taken = seeds[taken], taken + 1
        else:
            i, scanned = scanned, scanned + 1
        if leader[i] < 0:
            made = _pair(i, _partner(edges, leader, i), leader, mate, pairs, made)
        while grown < made:
            u = pairs[grown]
            v = mate[u]
            for k in range(start[v], start[v + 1]):
                mark[column[k]] = u
            for k in range(start[u], start[u + 1]):
                i = column[k]
                if leader[i] < 0 and mark[i] != u:
                    j = _parallel_partner(edges, leader, i, mark, u, v)
                    made = _pair(i, j, leader, mate, pairs, made)
            for end in (u, v):
                for k in range(start[end], start[end + 1]):
                    if mate[column[k]] < 0:
                        seeds[queued] = mate[column[k]] = column[k]
                        queued += 1
            grown += 1


@inlined
def _pair(i: int, j: int, leader: Int32s, mate: Int32s, pairs: Int32s, made: int) -> int:
    if j < 0:
        return made
    leader[i] = leader[j] = mate[j] = pairs[made] = i
    mate[i] = j
    return made + 1


@inlined
def _partner(edges: Arrays, leader: Int32s, i: int) -> int:
    """Return the nearest of the free neighbours that are about the strongest, or -1."""
    start, column, score = edges
    best, chosen = 0.0, -1
    for k in range(start[i], start[i + 1]):
        if leader[column[k]] < 0:
            best = max(best, score[k])
    for k in range(start[i], start[i + 1]):
        j = column[k]
        if (
            leader[j] < 0
            and score[k] > _TIE * best
            and (chosen < 0 or abs(j - i) < abs(chosen - i))
        ):
            chosen = j
    return chosen


@inlined
def _parallel_partner(edges: Arrays, leader: Int32s, i: int, mark: Int32s, u: int, v: int) -> int:
    """Return a strong free neighbour that closes a square with the pair (u, v), or -1."""
    start, column, score = edges
    best, found, chosen, expected = 0.0, 0.0, -1, i + v - u
    for k in range(start[i], start[i + 1]):
        j = column[k]
        if leader[j] < 0 and score[k] > 0:
            best = max(best, score[k])
            if mark[j] == u and (chosen < 0 or abs(j - expected) < abs(chosen - expected)):
                chosen, found = j, score[k]
    return chosen if found >= _PARALLEL * best else -1


@kernel
def _number(
    edges: Arrays, weight: Floats, used: Bools, leader: Int32s, number: Int32s, lump: Int32s
) -> int:
    start, column, score = edges
    count = 0
    for i in range(lump.size):
        if used[i]:
            own, best = leader[i] if leader[i] >= 0 else i, 0.0
            for k in range(start[i], start[i + 1] if leader[i] < 0 else 0):
                j = column[k]
                if score[k] > best and leader[j] >= 0 and weight[i] <= _LIGHT * weight[j]:
                    own, best = leader[j], score[k]
            if number[own] < 0:
                number[own], count = count, count + 1
            lump[i] = number[own]
    return count
