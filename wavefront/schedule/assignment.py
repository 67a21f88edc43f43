"""The assignments of blocks to ranks by Zhang, Parker and Kwiatkowska."""

from __future__ import annotations

import heapq
from itertools import pairwise

import numpy as np

from wavefront.schedule.graph import BlockGraph
from wavefront.util.arrays import Ints


def wavefront_queue(graph: BlockGraph, colour: Ints) -> Ints:
    """Return the blocks in the order in which they leave the queue of Figure 6.

    A block joins the queue when the last of its neighbours of the colour before has left it.
    """
    earlier, colours = _lists(*graph.earlier(colour)), colour.tolist()
    queue: list[int] = []
    place = [0] * graph.blocks  # among the blocks of its colour

    def joins(block: int) -> int:
        before = colours[block] - 1
        return max(
            (place[other] for other in earlier[block] if colours[other] == before), default=0
        )

    by_colour = np.argsort(colour, kind="stable")
    for members in np.split(by_colour, np.cumsum(np.bincount(colour))[:-1]):
        for k, block in enumerate(sorted(members.tolist(), key=joins)):
            place[block] = k
            queue.append(block)
    return np.array(queue)


def cyclic(queue: Ints, ranks: int) -> Ints:
    """Deal the blocks out in turn (Figure 6)."""
    return np.argsort(queue) % ranks


def by_cost(graph: BlockGraph, queue: Ints, ranks: int) -> Ints:
    """Give each block to the rank with the least communication so far, and among those to the one
    with the least computation (section 3.4)."""
    earlier = _lists(*graph.earlier(np.argsort(queue)))
    size, work = graph.size.tolist(), graph.work.tolist()
    owner = [0] * graph.blocks
    communication, computation = [0] * ranks, [0.0] * ranks
    costs = [(0, 0.0, rank) for rank in range(ranks)]  # a heap; costs only rise, so it may lag
    for block in queue.tolist():
        rank = costs[0][2]
        while costs[0] != (current := (communication[rank], computation[rank], rank)):
            heapq.heapreplace(costs, current)
            rank = costs[0][2]
        owner[block] = rank
        computation[rank] += work[block]
        for other in earlier[block]:
            if owner[other] != rank:
                communication[rank] += size[block] + size[other]
                communication[owner[other]] += size[block] + size[other]
    return np.array(owner)


def _lists(start: Ints, items: Ints) -> list[list[int]]:
    flat = items.tolist()
    return [flat[low:high] for low, high in pairwise(start.tolist())]
