"""The wavefront schedule: which rank takes which block, and in what order."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wavefront.arrays import Ints
from wavefront.matrix.ragged import starts_of
from wavefront.schedule import assignment, colouring, locality, strips
from wavefront.schedule.graph import BlockGraph
from wavefront.schedule.ordering import Precedence
from wavefront.schedule.refinement import refined
from wavefront.settings import Balance, Colouring

RANK_WORK = 2.0**16  # matrix entries: the least that is worth a rank
_MOST_STRIPS = 8  # more are so thin that most blocks would cross to another rank
_BLOCKS_A_RANK = 4  # in a stretch of colours, at least
CALL_WORK = 6e4  # matrix entries that take as long as the Python around one batch of tasks
FEW_RANKS = 8  # more than these are held up by the critical path and by their links
_STALLS = 2  # a sweep loses about so many batches by waiting
_LEAST_BATCH = 2e5  # matrix entries
_DELAY = 2.0  # the slack between ranks, in batches
_GOOD_ENOUGH = 1.02  # a makespan this close to the best is not worth a less local order


@dataclass(frozen=True, eq=False)
class Schedule:
    """A sweep equals the serial one over `sequence`; a backward sweep, over its reverse.

    Each rank takes its blocks in that order too, so waiting for a neighbour cannot deadlock.
    """

    graph: BlockGraph
    ranks: int  # each has a block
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


def useful_ranks(graph: BlockGraph, ranks: int) -> int:
    """Return how many of the ranks to use. A small chain is swept faster than ranks can talk."""
    work = float(graph.work.sum())
    if work < 16 * RANK_WORK:
        return 1
    return min(ranks, graph.blocks, int(work / RANK_WORK))


def batch_work(graph: BlockGraph, ranks: int) -> float:
    """Return the work of a batch at which the calls cost as much as the waiting.

    Others learn of a rank's progress only between its batches. Among many ranks every step of the
    critical path may wait for two batches, and those waits should fit into the path's slack.
    """
    total = float(graph.work.sum())
    work = math.sqrt(CALL_WORK * total / ranks / _STALLS)
    if ranks <= FEW_RANKS:
        return work
    index = np.arange(graph.blocks)
    path, steps = (graph.longest_paths(index, w).max() for w in (graph.work, np.ones(graph.blocks)))
    return min(work, max((total / ranks - path) / steps / 2, _LEAST_BATCH))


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
        owner, sequence = _local_schedule(graph, colour, ranks)
        if ranks <= _MOST_STRIPS:
            owner, sequence = _or_strips(graph, colour, ranks, (owner, sequence))
    else:
        sequence = assignment.wavefront_queue(graph, colour)
        if balance == "cyclic":
            owner = assignment.cyclic(sequence, ranks)
        else:
            owner = assignment.by_cost(graph, sequence, ranks)
    used, owner = np.unique(owner, return_inverse=True)  # uneven blocks may leave a rank idle
    return Schedule(graph, len(used), owner, sequence)


def _or_strips(
    graph: BlockGraph, colour: Ints, ranks: int, rival: tuple[Ints, Ints]
) -> tuple[Ints, Ints]:
    """Return the owners and the sequence of strips, if they promise quicker sweeps."""
    owner, precedence = strips.by_strips(graph, colour, ranks), Precedence(graph, colour)
    nearest = precedence.order(0 * owner, np.arange(graph.blocks), 0.0)  # to index order
    urgent = precedence.order(owner, np.argsort(-precedence.remaining, kind="stable"), 0.0)
    choices = [(owner, nearest.sequence), rival, (owner, urgent.sequence)]
    times = [strips.overlapped_time(graph, *each, batch_work(graph, ranks)) for each in choices]
    return choices[int(np.argmax(np.array(times) <= _GOOD_ENOUGH * min(times)))]


def _local_schedule(graph: BlockGraph, colour: Ints, ranks: int) -> tuple[Ints, Ints]:
    """Assign by locality, and stay as near to index order as keeps the ranks busy.

    Index order suits the processor's caches; the longest remaining path suits the other ranks.
    """
    precedence = Precedence(graph, colour)
    owner = locality.by_locality(graph, locality.stretches(colour, _BLOCKS_A_RANK * ranks), ranks)
    if ranks > FEW_RANKS:
        batch = max(batch_work(graph, ranks), float(graph.work.mean()))
        return refined(graph, owner, np.argsort(-precedence.remaining), ranks, batch / 2)
    delay = max(_DELAY * batch_work(graph, ranks), float(graph.work.mean()))
    urgency = precedence.remaining / precedence.remaining.max()
    best = precedence.order(owner, np.argsort(-urgency, kind="stable"), delay)
    for bands in (1, 4, 16):
        preference = np.argsort(-np.ceil(urgency * bands), kind="stable")
        ordering = precedence.order(owner, preference, delay)
        if ordering.makespan <= _GOOD_ENOUGH * best.makespan:
            return owner, ordering.sequence
    return owner, best.sequence
