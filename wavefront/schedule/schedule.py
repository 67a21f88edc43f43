"""The wavefront schedule: which rank takes which block, and in what order."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wavefront.matrix.ragged import starts_of
from wavefront.schedule import assignment, locality
from wavefront.schedule.annealing import annealed
from wavefront.schedule.colouring import colours, twist
from wavefront.schedule.cycle import overlapped_time
from wavefront.schedule.graph import BlockGraph
from wavefront.schedule.ordering import Precedence
from wavefront.settings import Balance, Colouring, Distribution
from wavefront.util.arrays import Floats, Ints

RANK_WORK = 2.0**16  # matrix entries: the least that is worth a rank
_BLOCKS_A_RANK = 4  # in a stretch of colours, at least
CALL_WORK = 6e4  # matrix entries that take as long as the Python around one batch of tasks
_FEW_RANKS = 4  # for these the caches matter most; for more, the critical path and the links
_LONG_BATCHES = 8  # ranks, at most
_STALLS = 2  # a sweep loses about so many batches by waiting
_LEAST_BATCH = 2e5  # matrix entries
_DELAY = 2.0  # the slack between ranks, in batches
_GOOD_ENOUGH = 1.02  # a makespan this close to the best is not worth a less local order


@dataclass(frozen=True, eq=False)
class Schedule:
    """The rank that computes each block, and the order of the blocks: the execution schedule.

    A sweep equals the serial one over `sequence`; a backward sweep, over its reverse. Each rank
    takes its blocks in that order too, so waiting for a neighbour cannot deadlock.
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
        return [self.sequence[mine] for mine in self.by_rank(self.sequence)]

    @cached_property
    def step(self) -> Ints:
        """Each block's place among its owner's tasks."""
        step = np.empty(self.graph.blocks, np.int64)
        for tasks in self.tasks:
            step[tasks] = np.arange(len(tasks))
        return step

    @cached_property
    def twist(self) -> int:
        return twist(self.graph)

    @cached_property
    def smoothing(self) -> Schedule:
        """The same owners, in the order of the distance from the `twist`."""
        if not self.twist:
            return self
        graph, apart = self.graph, np.arange(self.graph.blocks) - self.twist
        place = 2 * np.abs(apart) - (apart < 0)
        start = place.astype(np.float64)
        if self.ranks > 1:
            delay = batch_work(graph, self.ranks)
            start = Precedence(graph, place).starts(self.owner, graph.work, start, delay)
        return replace(self, sequence=np.argsort(start, kind="stable"))

    def by_rank(self, blocks: Ints) -> list[Ints]:
        """Return, for each rank, the places in this list at which its blocks stand."""
        rank = self.owner[blocks]
        bounds = starts_of(np.bincount(rank, minlength=self.ranks))[1:-1]
        return np.split(np.argsort(rank, kind="stable"), bounds)


def useful_ranks(graph: BlockGraph, ranks: int) -> int:
    """Return how many of the ranks to use. A small chain is swept faster than ranks can talk."""
    work = float(graph.work.sum())
    if work < 16 * RANK_WORK:
        return 1
    return min(ranks, graph.blocks, int(work / RANK_WORK))


def _gainful_ranks(graph: BlockGraph, rule: Colouring, host: Ints) -> int:
    """Return how many of the ranks on these hosts still speed a sweep up.

    The knee of the speed-up lies near the work over the critical path (Eager, Zahorjan and
    Lazowska, "Speedup Versus Efficiency in Parallel Systems"). More ranks put more messages on that
    path. Every host is used, for its memory, and never fewer ranks than one host has.
    """
    each = np.unique(host, return_counts=True)[1]
    if each.max() in (1, len(host)):
        return len(host)
    path = graph.longest_paths(colours(graph, rule), graph.work).max()
    knee = max(graph.work.sum() / path, each.max())
    return min(len(host), len(each) * math.ceil(knee / len(each)))


def working_ranks(graph: BlockGraph, host: Ints, distribution: Distribution) -> int:
    """Return how many of the ranks get blocks. The paper's ways to balance take all they can."""
    trimmed = distribution.balance == "locality"
    ranks = _gainful_ranks(graph, distribution.colouring, host) if trimmed else len(host)
    return useful_ranks(graph, ranks)


def batch_work(graph: BlockGraph, ranks: int) -> float:
    """Return the work for one compiled call (a batch), at which calls cost as much as waiting.

    Others learn of a rank's progress only between its batches. Among many ranks every step of the
    critical path may wait for two batches, and those waits should fit into the path's slack.
    """
    total = float(graph.work.sum())
    work = math.sqrt(CALL_WORK * total / ranks / _STALLS)
    if ranks <= _LONG_BATCHES:
        return work
    index = np.arange(graph.blocks)
    path, steps = (graph.longest_paths(index, w).max() for w in (graph.work, np.ones(graph.blocks)))
    return min(work, max((total / ranks - path) / steps / 2, _LEAST_BATCH))


def make_schedule(
    graph: BlockGraph,
    ranks: int,
    rule: Colouring = "ordered",
    balance: Balance = "locality",
    memory: Ints | None = None,
) -> Schedule:
    """Schedule the blocks on at most `ranks` ranks. Only `rule` affects the result of a sweep.

    Ranks with the same number in `memory` read each other's blocks in place. By default none do.
    """
    ranks = min(ranks, graph.blocks)
    if ranks == 1:
        key = np.arange(graph.blocks) if rule == "ordered" else colours(graph, rule)
        return Schedule(graph, 1, np.zeros(graph.blocks, np.int64), np.argsort(key, kind="stable"))
    colour = colours(graph, rule)
    if balance == "locality":
        owner, sequence = _local_schedule(graph, colour, ranks, memory)
    else:
        sequence = assignment.wavefront_queue(graph, colour)
        if balance == "cyclic":
            owner = assignment.round_robin(sequence, ranks)
        else:
            owner = assignment.load_balanced(graph, sequence, ranks)
    used, owner = np.unique(owner, return_inverse=True)  # uneven blocks may leave a rank idle
    return Schedule(graph, len(used), owner, sequence)


def schedule_on(graph: BlockGraph, host: Ints, distribution: Distribution) -> Schedule:
    """Schedule the blocks on ranks that lie on these hosts, with neighbours on the same host."""
    rules = distribution.colouring, distribution.balance
    if distribution.transport != "messages":
        return make_schedule(graph, len(host), *rules, host)
    schedule = make_schedule(graph, len(host), *rules)
    return replace(
        schedule, owner=np.argsort(host[: schedule.ranks], kind="stable")[schedule.owner]
    )


def _local_schedule(
    graph: BlockGraph, colour: Ints, ranks: int, memory: Ints | None
) -> tuple[Ints, Ints]:
    """Return the owners and the sequence, starting from regions or from strips of blocks."""
    regions = locality.by_regions(graph, locality.stretches(colour, _BLOCKS_A_RANK * ranks), ranks)
    columns = locality.by_strips(graph, colour, ranks)
    host = np.arange(ranks) if memory is None else np.unique(memory[:ranks], return_inverse=True)[1]
    by_host = np.argsort(host, kind="stable")  # the ranks are numbered host by host in turn
    regions, columns = by_host[regions], by_host[columns]
    if ranks <= _FEW_RANKS:
        return _for_few_ranks(graph, Precedence(graph, colour), columns, regions, ranks)
    batch = max(batch_work(graph, ranks), float(graph.work.mean()))
    return annealed(graph, colour, [regions, columns], host, batch)


def _for_few_ranks(
    graph: BlockGraph, precedence: Precedence, owner: Ints, rival: Ints, ranks: int
) -> tuple[Ints, Ints]:
    """Keep the strips of `owner` near to index order, unless that makes the sweeps slower."""
    work, batch = graph.work, batch_work(graph, ranks)
    nearest = precedence.starts(0 * owner, work, np.zeros(graph.blocks), 0.0)  # to index order
    urgent = precedence.starts(owner, work, -precedence.remaining, 0.0)
    starts = (
        (owner, nearest),
        (rival, _local_starts(graph, precedence, rival, batch)),
        (owner, urgent),
    )
    choices = [(owners, np.argsort(start, kind="stable")) for owners, start in starts]
    times = [overlapped_time(graph, owners, work, order, batch) for owners, order in choices]
    return choices[_first_good(times)]


def _local_starts(graph: BlockGraph, precedence: Precedence, owner: Ints, batch: float) -> Floats:
    """Stay as near to index order as keeps the ranks busy.

    Index order suits the processor's caches; the longest remaining path suits the other ranks.
    """
    delay = max(_DELAY * batch, float(graph.work.mean()))
    urgency = precedence.remaining / precedence.remaining.max()
    priorities = *(np.ceil(urgency * bands) for bands in (1, 4, 16)), urgency
    starts = [precedence.starts(owner, graph.work, -each, delay) for each in priorities]
    return starts[_first_good([(start + graph.work).max() for start in starts])]


def _first_good(times: list[float]) -> int:
    return int(np.argmax(np.array(times) <= _GOOD_ENOUGH * min(times)))
