"""Two ways to give neighbouring blocks to the same rank: by regions, and by strips."""

from __future__ import annotations

from bisect import bisect_left
from heapq import heapify, heappop, heappush
from itertools import pairwise

import numpy as np

from wavefront.schedule.graph import BlockGraph
from wavefront.util.arrays import Bools, Floats, Ints

_SMOOTHINGS = 8


def stretches(colour: Ints, least: int) -> Ints:
    """Join consecutive colours until each stretch has `least` blocks; return each block's."""
    stretch, current, held = [], 0, 0
    for count in np.bincount(colour).tolist():
        if held >= least:
            current, held = current + 1, 0
        stretch.append(current)
        held += count
    return np.array(stretch)[colour]


def by_regions(graph: BlockGraph, stretch: Ints, ranks: int) -> Ints:
    """Return each block's rank. Ranks with near numbers, as on one host, get near blocks.

    The ranks are halved again and again. Each halving cuts every stretch in proportion to the work,
    along one coordinate that runs across the wavefront. That coordinate starts as the block index
    and is smoothed over the graph, so that the cuts of successive stretches line up.
    """
    first = np.zeros(graph.blocks, np.int64)  # a block goes to one of `span` ranks from `first`
    span = np.full(graph.blocks, ranks)
    while span.max() > 1:
        lower = span // 2
        cell = first * (stretch.max() + 1) + stretch
        upper = _cut(graph.work, _across(graph, first, cell), cell, first, lower / span)
        first, span = first + upper * lower, np.where(upper, span - lower, lower)
    return first


def by_strips(graph: BlockGraph, colour: Ints, ranks: int) -> Ints:
    """Return each block's rank. No block has a neighbour of an earlier colour on a later rank.

    If the blocks form a grid that a sweep crosses row by row, each rank gets a strip of columns. It
    then runs a little behind the rank before, and the sweeps overlap without any further waiting.
    """
    start, later = (array.tolist() for array in graph.earlier(-colour))
    waits = np.bincount(later, minlength=graph.blocks).tolist()
    ready = [-block for block, count in enumerate(waits) if not count]
    heapify(ready)
    columns = []  # taking the last ready block runs down a column before it starts the next
    while ready:
        columns.append(block := -heappop(ready))
        for other in later[start[block] : start[block + 1]]:
            waits[other] -= 1
            if not waits[other]:
                heappush(ready, -other)
    work = graph.work[columns]
    share = (np.cumsum(work) - work / 2) / work.sum()
    return (ranks * share).astype(np.int64)[np.argsort(columns)]


def _across(graph: BlockGraph, group: Ints, cell: Ints) -> Ints:
    """Sort the blocks by cell, and in a cell so that neighbours in a group get like places."""
    block, other = graph.neighbours
    inside = group[block] == group[other]
    block, other = block[inside], other[inside]
    weight = (graph.size[block] + graph.size[other]).astype(np.float64)
    total = np.bincount(block, weight, graph.blocks) + 2 * graph.size
    cell = np.unique(cell, return_inverse=True)[1]
    cell_work = np.bincount(cell, graph.work)
    before = np.cumsum(cell_work) - cell_work
    order = np.argsort(cell, kind="stable")
    place = np.empty(graph.blocks)
    for _ in range(_SMOOTHINGS):
        work, cells = graph.work[order], cell[order]
        place[order] = (np.cumsum(work) - work / 2 - before[cells]) / cell_work[cells]
        pulled = np.bincount(block, weight * place[other], graph.blocks) + 2 * graph.size * place
        order = np.argsort(2 * cell + pulled / total, kind="stable")
    return order


def _cut(work: Floats, order: Ints, cell: Ints, group: Ints, share: Floats) -> Bools:
    """Mark the blocks past each cell's share of the work. Rounding carries to the next cell."""
    running = np.cumsum(work[order])
    middle, before = (running - work[order] / 2).tolist(), [0.0, *running.tolist()]
    bounds = [*np.flatnonzero(np.diff(cell[order], prepend=-1)).tolist(), len(order)]
    groups, shares = group[order].tolist(), share[order].tolist()
    upper = np.zeros(len(order), bool)
    owed = 0.0
    for start, stop in pairwise(bounds):
        if start and groups[start] != groups[start - 1]:
            owed = 0.0
        target = before[start] + owed + shares[start] * (before[stop] - before[start])
        cut = bisect_left(middle, target, start, stop) if shares[start] else start
        owed = target - before[cut]
        upper[order[cut:stop]] = True
    return upper
