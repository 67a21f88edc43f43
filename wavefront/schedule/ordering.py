"""The order in which each rank takes its blocks, by list scheduling."""

from __future__ import annotations

from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from wavefront.arrays import Ints
from wavefront.schedule.graph import BlockGraph


class Ordering(NamedTuple):
    sequence: Ints  # all blocks, by the time at which they start
    makespan: float  # in the units of `BlockGraph.work`


class Precedence:
    """The order that a colouring puts on neighbours."""

    def __init__(self, graph: BlockGraph, colour: Ints) -> None:
        self.work: list[float] = graph.work.tolist()
        self.later = graph.earlier(-colour)
        block, other = graph.neighbours
        self.waits = np.bincount(block[colour[other] < colour[block]], minlength=graph.blocks)
        remaining = [0.0] * graph.blocks
        for b in np.argsort(-colour).tolist():
            remaining[b] = self.work[b] + max(map(remaining.__getitem__, self.later[b]), default=0)
        self.remaining = np.array(remaining)  # the longest path from each block's start

    def order(self, owner: Ints, preference: Ints, delay: float) -> Ordering:
        """Let each rank, whenever it is free, take its ready block that is first in `preference`.

        A result reaches another rank after `delay`, which leaves slack for messages and jitter.
        """
        work, later, waits = self.work, self.later, self.waits.tolist()
        owners, blocks, places = (
            owner.tolist(),
            preference.tolist(),
            np.argsort(preference).tolist(),
        )
        ranks = max(owners) + 1
        ready: list[list[int]] = [[] for _ in range(ranks)]
        free, due = [0.0] * ranks, [0.0] * len(work)
        # An event: a block becomes ready, or a rank looks for work.
        events = [(0.0, False, block) for block, count in enumerate(waits) if not count]
        looking = [False] * ranks
        sequence = []
        while events:
            now, is_rank, which = heappop(events)
            if not is_rank:
                rank = owners[which]
                heappush(ready[rank], places[which])
                if not looking[rank]:
                    looking[rank] = True
                    heappush(events, (now, True, rank))
            elif not ready[which]:
                looking[which] = False
            else:
                block = blocks[heappop(ready[which])]
                sequence.append(block)
                free[which] = end = now + work[block]
                heappush(events, (end, True, which))
                for other in later[block]:
                    arrival = end if owners[other] == which else end + delay
                    if arrival > due[other]:
                        due[other] = arrival
                    waits[other] -= 1
                    if not waits[other]:
                        heappush(events, (due[other], False, other))
        return Ordering(np.array(sequence), max(free))
