"""Timing a schedule as a cycle: a sweep starts while the one before is still ending."""

from __future__ import annotations

import numpy as np

from wavefront.schedule.graph import BlockGraph
from wavefront.schedule.ordering import Precedence
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel

_SWEEPS = 6  # about so many overlap in one call
_TURNS = 2


class Cycle:
    """An order of the blocks for repeated sweeps, by list scheduling forward and backward."""

    times: Floats  # the middle of each block's task, once settled
    sequence: Ints

    def __init__(self, graph: BlockGraph, colour: Ints, delay: float) -> None:
        self._graph, self._delay = graph, delay
        self._directions = Precedence(graph, -colour), Precedence(graph, colour)
        self._ends = [np.zeros(graph.blocks), self._directions[0].remaining]
        self._first = True

    def settle(self, owner: Ints, work: Floats) -> float:
        """Order the blocks for these owners, and return the mean time of a sweep."""
        ends, delay = self._ends, self._delay
        for side in (0, 1) * _TURNS:  # each direction takes first what the other ended last
            before = None if self._first else ends[side]
            start = self._directions[side].starts(owner, work, -ends[1 - side], delay, before)
            ends[side] = start - start.min() + work
        self._first = False
        self.times = (ends[1] + ends[0].max() - ends[0]) / 2
        self.sequence = np.argsort(work - ends[0], kind="stable")
        return overlapped_time(self._graph, owner, work, self.sequence, delay) / _SWEEPS


def overlapped_time(
    graph: BlockGraph, owner: Ints, work: Floats, sequence: Ints, delay: float
) -> float:
    """Estimate several overlapping sweeps, if a result reaches another rank after `delay`."""
    ends, free = np.full(graph.blocks, -delay), np.zeros(owner.max() + 1)
    neighbours = graph.neighbour_start, graph.neighbours.read
    _follow(*neighbours, work, owner, np.tile(sequence, _SWEEPS), delay, ends, free)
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
            other = neighbour[edge]
            now = max(now, ends[other] + delay * (owner[other] != owner[block]))
        free[owner[block]] = ends[block] = now + work[block]
