"""An assignment in which results flow one way, from each rank to the later ones.

If the blocks form a grid that a sweep crosses row by row, each rank gets a strip of columns. It
then runs a little behind the rank before, and the sweeps overlap without any further waiting.
"""

from __future__ import annotations

from heapq import heapify, heappop, heappush

import numpy as np

from wavefront.schedule.graph import BlockGraph
from wavefront.util.arrays import Ints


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
