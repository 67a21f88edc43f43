"""What each rank computes, requests and sends in a sweep or a product, worked out ahead.

`parallel.wavefront` carries a plan out, and the simulator predicts it. A rank's *clock* counts the
tasks that it has finished in one call: step s of sweep k starts at ``k * len(tasks) + s``. Sweep k
writes the values of *iteration* k; those at the start of the call are of iteration -1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Literal

import numpy as np

from wavefront.schedule.cache import Fetches, Pace, Sources, Uses, plan_fetches
from wavefront.schedule.graph import Reads, distinct_reads
from wavefront.schedule.mirror import Mirroring, plan_mirrors
from wavefront.schedule.schedule import Schedule, batch_work
from wavefront.util.arrays import Bools, Floats, Ints

Pass = Literal["forward", "backward", "smoothing forward", "smoothing backward", "product"]

VALUE_BYTES = 8
_DEFAULT_CACHE = 2**28  # bytes a rank
# Values in a message of several blocks, at most. Within a host MPI copies the blocks anyway. For a
# network it first packs them, which soon costs more than the messages saved.
_NEAR_BUNDLE, _FAR_BUNDLE = 2**16, 2**13


@dataclass(frozen=True, eq=False)
class Send:
    """A message as its sender sees it."""

    target: int
    message: int  # its index in the target's `Fetches`, counted on into the blocks that it keeps
    tag: int
    blocks: Ints
    size: int  # values
    ready: int  # it may leave once this step is done
    overwritten: int  # it must have been received before this step of the next sweep
    current: bool  # it is read in the sweep that wrote it
    previous: bool  # it is read in the next
    due: int  # the place of its first reader in the sequence, counted on into the next sweep


@dataclass(frozen=True, eq=False)
class Peer:
    """A rank whose blocks are read in place, or that reads ours.

    Step s of sweep k may start once its clock has reached ``k * steps + clock[s]``.
    """

    rank: int
    steps: int
    clock: Ints


@dataclass(frozen=True, eq=False)
class Plan:
    """One rank's tasks in a sweep or a product, and what it exchanges with others for them."""

    tasks: Ints
    batch_end: Ints  # ready tasks run together: from step s up to, at most, batch_end[s]
    peers: list[Peer]
    fetches: Fetches
    mirror: Mirroring
    tags: Ints  # of the fetches, then of the kept blocks: they count the messages from each source
    sends: list[Send]  # the most urgent first, as the link serves them in turn
    in_place: bool  # the tasks overwrite what is sent


def cache_budget(cache_mb: float | None) -> int:
    """Return the values that a rank's cache may hold."""
    return int(_DEFAULT_CACHE if cache_mb is None else cache_mb * 1e6) // VALUE_BYTES


def make_plans(
    schedule: Schedule,
    reads: Reads,
    kind: Pass,
    host: Ints,
    memory: Ints,
    cache_mb: float | None = None,
    mirrors: bool = True,
) -> list[Plan]:
    """Plan every rank. Those with the same number in `memory` read each other's blocks in place.

    With `mirrors`, they also pool up to half of their caches, for the blocks that several read.
    """
    graph, owner, in_place = schedule.graph, schedule.owner, kind != "product"
    if kind.startswith("smoothing"):
        schedule = schedule.smoothing
    if not kind.endswith("forward"):
        sequence = schedule.sequence[::-1] if in_place else np.arange(graph.blocks)
        schedule = replace(schedule, sequence=sequence)
    reader, read = distinct_reads(*reads, graph.blocks)
    if in_place and not graph.links(Reads(reader, read)):
        raise ValueError("a sweep's operator links blocks that the schedule takes as independent")
    remote = memory[owner[reader]] != memory[owner[read]]
    near = ~remote & (owner[reader] != owner[read]) & in_place
    # A block waits both for what it reads and for those who read it.
    linked = Reads(np.r_[reader[near], read[near]], np.r_[read[near], reader[near]])
    budget, batch = cache_budget(cache_mb), batch_work(graph, schedule.ranks)
    reader, read = reader[remote], read[remote]
    # Figure 7, lines 5-8: a block that comes later is read at the previous iteration.
    previous = (schedule.position[read] > schedule.position[reader]) | (not in_place)
    pooled = budget // 2 if mirrors else 0
    parts, served = plan_mirrors(schedule, Reads(reader, read), previous, memory, pooled)
    reader, read, previous = reader[~served], read[~served], previous[~served]
    left = budget - np.array([part.room for part in parts]) // _sharers(memory, schedule.ranks)
    fetches = [
        _fetches(
            schedule, r, Reads(reader[k], read[k]), previous[k], in_place, host, batch, left[r]
        )
        for r, k in enumerate(schedule.by_rank(reader))
    ]
    tags = [
        _tags(np.r_[fetched.source, [kept.source for kept in part.kept]])
        for fetched, part in zip(fetches, parts, strict=True)
    ]
    sends = _sends(schedule, fetches, parts, tags)
    plans = []
    for rank, mine in enumerate(schedule.by_rank(linked.reader)):
        tasks = schedule.tasks[rank]
        peers = _peers(schedule, rank, Reads(linked.reader[mine], linked.read[mine]))
        alone = not (peers or sends[rank] or fetches[rank] or parts[rank].shown)
        batch_end = _batch_ends(graph.work[tasks], np.inf if alone else batch)
        incoming = fetches[rank], parts[rank], tags[rank]
        plans.append(Plan(tasks, batch_end, peers, *incoming, sends[rank], in_place))
    return plans


def _sharers(memory: Ints, ranks: int) -> Ints:
    """Count, for each rank, those that share its memory."""
    return np.bincount(memory[:ranks])[memory[:ranks]]


def _fetches(
    schedule: Schedule,
    rank: int,
    reads: Reads,
    previous: Bools,
    in_place: bool,
    host: Ints,
    batch: float,
    budget: int,
) -> Fetches:
    position, tasks = schedule.position, schedule.tasks[rank]
    time = schedule.step[reads.reader] + len(tasks) * previous
    order = np.lexsort((time, reads.read))
    written = np.zeros(schedule.graph.blocks, np.int64)
    if in_place:
        written[reads.read] = np.searchsorted(position[tasks], position[reads.read])
    bundle = np.where(host == host[rank], _NEAR_BUNDLE, _FAR_BUNDLE)[schedule.owner]
    sources = Sources(schedule.graph.size, schedule.owner, written, bundle)
    work = schedule.graph.work[tasks]
    pace = Pace(work, max(batch, float(work.mean())))
    return plan_fetches(Uses(reads.read[order], time[order]), sources, pace, budget)


def _tags(source: Ints) -> Ints:
    order = np.argsort(source, kind="stable")
    tags = np.empty(len(source), np.int64)
    tags[order] = np.arange(len(source)) - np.searchsorted(source[order], source[order])
    return tags


def _sends(
    schedule: Schedule, fetches: list[Fetches], mirrors: list[Mirroring], tags: list[Ints]
) -> list[list[Send]]:
    sends: list[list[Send]] = [[] for _ in fetches]
    for target, fetched in enumerate(fetches):
        for m, kept in enumerate(mirrors[target].kept, len(fetched)):
            at, tag = int(schedule.step[kept.block]), int(tags[target][m])
            facts = kept.size, at, at, kept.current, kept.previous, kept.due
            sends[kept.source].append(Send(target, m, tag, np.array([kept.block]), *facts))
        if not fetched:
            continue
        steps, step = len(schedule.tasks[target]), schedule.step[fetched.blocks]
        sweep, reader = np.divmod(fetched.needed, steps)
        columns = (
            fetched.source,
            tags[target][: len(fetched)],
            fetched.size,
            np.maximum.reduceat(step, fetched.start[:-1]),
            np.minimum.reduceat(step, fetched.start[:-1]),
            fetched.needed < steps,
            fetched.spent >= steps,
            sweep * schedule.graph.blocks + schedule.position[schedule.tasks[target][reader]],
        )
        start = fetched.start.tolist()
        for m, (source, tag, *rest) in enumerate(zip(*(c.tolist() for c in columns), strict=True)):
            blocks = fetched.blocks[start[m] : start[m + 1]]
            sends[source].append(Send(target, m, tag, blocks, *rest))
    return [sorted(each, key=attrgetter("due")) for each in sends]


def _peers(schedule: Schedule, rank: int, links: Reads) -> list[Peer]:
    block, other = links
    peers = []
    for peer in np.unique(schedule.owner[other]).tolist():
        steps, chosen = len(schedule.tasks[peer]), schedule.owner[other] == peer
        mine, theirs = block[chosen], other[chosen]
        lags = schedule.position[theirs] > schedule.position[mine]
        clock = np.full(len(schedule.tasks[rank]), -steps)
        np.maximum.at(clock, schedule.step[mine], schedule.step[theirs] + 1 - steps * lags)
        peers.append(Peer(peer, steps, np.maximum.accumulate(clock)))
    return peers


def _batch_ends(work: Floats, batch: float) -> Ints:
    running = np.cumsum(work)
    ends = np.searchsorted(running, running - work + batch, side="right")
    return np.maximum(ends, np.arange(1, len(work) + 1))
