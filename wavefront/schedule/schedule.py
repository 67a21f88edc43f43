"""The wavefront schedule: which rank takes which block, and in what order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wavefront.arrays import Ints
from wavefront.matrix.ragged import starts_of
from wavefront.schedule import assignment, colouring, locality
from wavefront.schedule.graph import BlockGraph
from wavefront.schedule.ordering import Precedence
from wavefront.settings import Balance, Colouring

_BLOCKS_A_RANK = 4  # in a stretch of colours, at least
_DELAY = 1.0  # the slack between ranks, in mean tasks
_GOOD_ENOUGH = 1.02  # a makespan this close to the best is not worth a less local order


@dataclass(frozen=True, eq=False)
class Schedule:
    """A sweep equals the serial one over `sequence`; a backward sweep, over its reverse.

    Each rank takes its blocks in that order too, so waiting for a neighbour cannot deadlock.
    """

    graph: BlockGraph
    ranks: int  # no more than there are blocks
    owner: Ints  # by block
    sequence: Ints

    @cached_property
    def position(self) -> Ints:
        """Each block's place in `sequence`."""
        return np.argsort(self.sequence)

    @cached_property
    def tasks(self) -> list[Ints]:
        """Each rank's blocks, in its order."""
        by_rank = self.sequence[np.argsort(self.owner[self.sequence], kind="stable")]
        return np.split(by_rank, starts_of(np.bincount(self.owner, minlength=self.ranks))[1:-1])

    @cached_property
    def step(self) -> Ints:
        """Each block's place among its owner's tasks."""
        step = np.empty(self.graph.blocks, np.int64)
        for tasks in self.tasks:
            step[tasks] = np.arange(len(tasks))
        return step

    def reversed(self) -> Schedule:
        return Schedule(self.graph, self.ranks, self.owner, self.sequence[::-1].copy())


def colours(graph: BlockGraph, rule: Colouring) -> Ints:
    """Return each block's colour, from 0."""
    if rule == "greedy" and graph.blocks > 1:
        return colouring.greedy(graph)
    return colouring.ordered(graph)


def make_schedule(
    graph: BlockGraph, ranks: int, rule: Colouring = "ordered", balance: Balance = "locality"
) -> Schedule:
    """Schedule the blocks on at most `ranks` ranks. Only `rule` affects the result of a sweep."""
    ranks = min(ranks, graph.blocks)
    nobody = np.zeros(graph.blocks, np.int64)
    if ranks == 1 and rule == "ordered":
        return Schedule(graph, 1, nobody, np.arange(graph.blocks))
    colour = colours(graph, rule)
    if ranks == 1:
        return Schedule(graph, 1, nobody, np.argsort(colour, kind="stable"))
    if balance == "locality":
        return _local_schedule(graph, colour, ranks)
    queue = assignment.wavefront_queue(graph, colour)
    if balance == "cyclic":
        return Schedule(graph, ranks, assignment.cyclic(queue, ranks), queue)
    return Schedule(graph, ranks, assignment.by_cost(graph, queue, ranks), queue)


def _local_schedule(graph: BlockGraph, colour: Ints, ranks: int) -> Schedule:
    """Assign by locality, and stay as near to index order as keeps the ranks busy.

    Index order suits the processor's caches; the longest remaining path suits the other ranks.
    """
    precedence = Precedence(graph, colour)
    owner = locality.by_locality(graph, locality.stretches(colour, _BLOCKS_A_RANK * ranks), ranks)
    delay = _DELAY * float(graph.work.mean())
    urgency = precedence.remaining / precedence.remaining.max()
    best = precedence.order(owner, np.argsort(-urgency, kind="stable"), delay)
    for bands in (1, 4, 16):
        preference = np.argsort(-np.ceil(urgency * bands), kind="stable")
        ordering = precedence.order(owner, preference, delay)
        if ordering.makespan <= _GOOD_ENOUGH * best.makespan:
            return Schedule(graph, ranks, owner, ordering.sequence)
    return Schedule(graph, ranks, owner, best.sequence)
