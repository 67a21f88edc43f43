"""A schedule for few ranks in which results flow one way, from each rank to the later ones.

If the blocks form a grid that a sweep crosses row by row, each rank gets a strip of columns. It
then runs a little behind the rank before, and the sweeps overlap without any further waiting.
"""

from __future__ import annotations

from heapq import heapify, heappop, heappush

import numpy as np

from wavefront.arrays import Floats, Ints
from wavefront.jit import kernel
from wavefront.matrix.ragged import starts_of
from wavefront.schedule.graph import BlockGraph

_SWEEPS = 6  # about so many overlap in one call


def by_strips(graph: BlockGraph, colour: Ints, ranks: int) -> Ints:
    """Return each block's rank. No block has a neighbour of an earlier colour on a later rank."""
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


def overlapped_time(graph: BlockGraph, owner: Ints, sequence: Ints, delay: float) -> float:
    """Estimate several overlapping sweeps, if a result reaches another rank after `delay`."""
    block, neighbour = graph.neighbours
    start = starts_of(np.bincount(block, minlength=graph.blocks))
    ends, free = np.full(graph.blocks, -delay), np.zeros(owner.max() + 1)
    _follow(start, neighbour, graph.work, owner, np.tile(sequence, _SWEEPS), delay, ends, free)
    return float(free.max())


@kernel
def _follow(
    start: Ints,
    neighbour: Ints,
    work: Floats,
    owner: Ints,
    sequence: Ints,
    delay: float,
    ends: Floats,
    free: Floats,
) -> None:
    for k in range(sequence.size):
        block = sequence[k]
        now = free[owner[block]]
        for edge in range(start[block], start[block + 1]):
            if owner[neighbour[edge]] != owner[block] and ends[neighbour[edge]] + delay > now:
                now = ends[neighbour[edge]] + delay
        free[owner[block]] = ends[block] = now + work[block]
