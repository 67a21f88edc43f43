"""Remote block caching (section 3.4 of the wavefront paper), worked out before the sweeps.

Time is counted in the reader's steps from the start of the sweep that wrote the values. With n
steps a sweep, a use at time t < n reads them as current, and one at t >= n as previous. The same
pattern repeats every n steps.
"""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass
from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from wavefront.matrix.ragged import starts_of
from wavefront.schedule.graph import CARRY_WORK
from wavefront.util.arrays import Floats, Ints

_EARLY = 3.0  # batches before it is needed, a message should have come


class Uses(NamedTuple):
    """One rank's reads of remote blocks, sorted by block and then by time."""

    block: Ints
    time: Ints


class Sources(NamedTuple):
    """Where, when and in what messages the blocks come from their owners, by block."""

    size: Ints
    owner: Ints
    written: Ints  # the reader's step before which it is written, in the schedule's sequence
    bundle: Ints  # the most values in a message in which it travels with other blocks


class Pace(NamedTuple):
    """The reader's work in each task and each compiled call, in the units of `BlockGraph.work`."""

    work: Floats  # by step
    batch: float


@dataclass(frozen=True, eq=False)
class Fetches:
    """The messages that a rank receives in a sweep, in order of need, and their places."""

    source: Ints  # the rank that sends it
    start: Ints  # message m carries blocks[start[m]:start[m + 1]], end to end
    blocks: Ints
    size: Ints  # values
    requested: Ints  # the request is posted before this step; it may be negative
    needed: Ints  # the first step that reads it
    spent: Ints  # the last step that reads it: its place in the cache is then released
    offset: Ints  # where it lies in the cache
    room: int  # the values that the cache must hold
    uses: int  # reads of remote blocks in a sweep

    def __len__(self) -> int:
        return len(self.source)


def plan_fetches(uses: Uses, sources: Sources, pace: Pace, budget: int) -> Fetches:
    """Plan with a cache of `budget` values, or the least that one task needs if that is more.

    Given room, a block is kept from its first use to its last. With less, it is dropped over its
    longest pauses and fetched again, and requests are posted less far ahead.
    """
    steps = len(pace.work)
    pause, lead = steps, max(steps // 8, min(steps - 1, 4))
    while True:
        last_resort = not pause and not lead
        lives = _lifetimes(uses, pause)
        if last_resort or _peak(lives, sources.size[lives.block], lead, steps) <= budget:
            bundle = np.minimum(sources.bundle, 0 if last_resort else budget // 16)
            fetches = _lay_out(lives, sources._replace(bundle=bundle), pace, lead, len(uses.block))
            if last_resort or fetches.room <= budget:
                return fetches
        # Asking less far ahead moves no more bytes, so that goes first.
        if lead > 8 or (lead and lead >= pause):
            lead //= 2
        else:
            pause = pause * 2 // 3


class _Lifetimes(NamedTuple):
    """The spans of time for which blocks are held."""

    block: Ints
    first: Ints
    last: Ints


def _lifetimes(uses: Uses, pause: int) -> _Lifetimes:
    block, time = uses
    opens = np.ones(len(block), bool)
    opens[1:] = (block[1:] != block[:-1]) | (np.diff(time) > pause)
    return _Lifetimes(block[opens], time[opens], time[np.roll(opens, -1)])


def _peak(lives: _Lifetimes, size: Ints, lead: int, steps: int) -> float:
    """Return the most values held at once, if all are requested `lead` steps ahead."""
    requested = np.maximum(lives.first - lead, lives.last - steps + 1)
    change = np.bincount(requested + steps, size, 4 * steps)
    change -= np.bincount(lives.last + 1 + steps, size, 4 * steps)
    return float(np.cumsum(change).reshape(4, steps).sum(axis=0).max())


def _lay_out(lives: _Lifetimes, sources: Sources, pace: Pace, lead: int, uses: int) -> Fetches:
    steps = len(pace.work)
    order = np.lexsort((lives.first, sources.owner[lives.block]))
    lives = _Lifetimes(*(column[order] for column in lives))
    message = _bundles(lives, sources, steps, lead)
    heads = np.flatnonzero(np.diff(message, prepend=-1))
    by_need = np.argsort(lives.first[heads], kind="stable")
    heads, message = heads[by_need], np.argsort(by_need)[message]
    needed, spent = lives.first[heads], np.zeros(len(heads), np.int64)
    np.maximum.at(spent, message, lives.last)
    size = np.bincount(message, sources.size[lives.block], len(heads)).astype(np.int64)
    ahead = np.minimum(_leads(needed % steps, size, pace), lead)
    requested = np.maximum(needed - ahead, spent - steps + 1)  # not before the last is spent
    offset, room = _place(requested % steps, spent - requested, size, steps)
    blocks = lives.block[np.lexsort((lives.block, message))]
    start = starts_of(np.bincount(message, minlength=len(heads)))
    source = sources.owner[lives.block[heads]]
    return Fetches(source, start, blocks, size, requested, needed, spent, offset, room, uses)


def _leads(step: Ints, size: Ints, pace: Pace) -> Ints:
    """Return by how many steps to ask ahead, for the link to bring each message just in time.

    A link serves in turn, so any more requests would hold up a block that has just been written.
    """
    steps, period = len(pace.work), pace.work.sum()
    begins, order = np.cumsum(pace.work) - pace.work, np.argsort(step, kind="stable")
    due = np.r_[begins[step[order]], begins[step[order]] + period] - _EARLY * pace.batch
    carry = np.tile(CARRY_WORK * size[order], 2)
    carried = np.cumsum(carry)
    latest = np.minimum.accumulate((due - carried)[::-1])[::-1] + carried - carry
    sweep, time = np.divmod(latest[np.argsort(order)], period)
    return step - sweep.astype(np.int64) * steps - np.searchsorted(begins, time, "right") + 1


def _bundles(lives: _Lifetimes, sources: Sources, steps: int, lead: int) -> Ints:
    """Number the messages. Small blocks from one rank travel together if they are needed soon
    after one another, and all are written well before the first is needed."""
    columns = (*(column[lives.block] for column in sources), *lives)
    message, number = [], -1
    source = opened = held = deadline = -1
    members: set[int] = set()
    for size, owner, written, limit, block, first, last in zip(
        *(c.tolist() for c in columns), strict=True
    ):
        if (
            owner != source
            or held + size > limit
            or written > deadline
            or first > opened + lead
            or last >= opened + steps
            or block in members
        ):
            number, source, opened, held, members = number + 1, owner, first, 0, set()
            deadline = max(written, (written + first) // 2)
        held += size
        members.add(block)
        message.append(number)
    return np.array(message, np.int64)


def _place(begin: Ints, duration: Ints, size: Ints, steps: int) -> tuple[Ints, int]:
    """Give each message an offset that no other uses meanwhile; also return the room taken.

    Those held across the end of a sweep get a place for good. The others share, first fit.
    """
    offset = np.zeros(len(size), np.int64)
    lasting = begin + duration >= steps
    bounds = starts_of(size[lasting])
    offset[lasting], room = bounds[:-1], int(bounds[-1])
    holes = [(room, 2**62)]
    held: list[tuple[int, int, int]] = []
    passing = np.flatnonzero(~lasting)
    passing = passing[np.argsort(begin[passing], kind="stable")]
    columns = (passing, begin[passing], duration[passing], size[passing])
    for message, now, life, length in zip(*(c.tolist() for c in columns), strict=True):
        while held and held[0][0] < now:
            _release(holes, *heappop(held)[1:])
        k = next(k for k, (low, high) in enumerate(holes) if high - low >= length)
        low, high = holes[k]
        holes[k : k + 1] = [(low + length, high)] if low + length < high else []
        heappush(held, (now + life, low, low + length))
        offset[message], room = low, max(room, low + length)
    return offset, room


def _release(holes: list[tuple[int, int]], low: int, high: int) -> None:
    k = bisect_left(holes, (low, high))
    if holes[k][0] == high:
        high = holes.pop(k)[1]
    if k and holes[k - 1][1] == low:
        k -= 1
        low = holes.pop(k)[0]
    holes.insert(k, (low, high))
