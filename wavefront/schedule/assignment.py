"""Assigning tasks to processors: Figure 6 and section 3.4 of Zhang, Parker and Kwiatkowska."""

from __future__ import annotations

import heapq
from collections import Counter
from itertools import chain, pairwise

import numpy as np

from wavefront.matrix.ragged import group
from wavefront.schedule.graph import BlockGraph
from wavefront.util.arrays import Ints


def wavefront_queue(graph: BlockGraph, colour: Ints) -> Ints:
    """Return the tasks in the order in which they leave T_queue in Figure 6, whose lines these are.

    Unlike there, dependence goes both ways, so that one schedule serves Q and its transpose.
    """
    c, later = colour.tolist(), _lists(*graph.earlier(-colour))
    dependants = [[q for q in later[p] if c[q] == c[p] + 1] for p in range(graph.blocks)]
    waiting = Counter(chain.from_iterable(dependants))  # for so many tasks of the colour before
    of_colour = _lists(*group(colour, max(c) + 2))
    col, queue = -1, of_colour[0]  # 1-3
    for p in queue:  # 4-5, 14: remove a task t_p; the list keeps it, and grows behind it
        waiting.subtract(dependants[p])
        candidates = dependants[p] if c[p] == col else of_colour[c[p] + 1]  # 9: T_col+1
        queue += [q for q in candidates if not waiting[q]]  # 10-12: T_next joins the queue
        col = c[p]  # 13
    return np.array(queue)


def round_robin(queue: Ints, ranks: int) -> Ints:
    """Return each task's processor: the next in turn (Figure 6, lines 6 and 7)."""
    return np.argsort(queue) % ranks


def load_balanced(graph: BlockGraph, queue: Ints, ranks: int) -> Ints:
    """Return each task's processor by the load balancing of section 3.4.

    It is the one with the smallest communication cost, and in a tie the smallest computation cost.
    """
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
