"""The messages of Figure 7 in Zhang, Parker and Kwiatkowska, by one rank's plan.

A request for a block is a posted receive. The owner answers it by a synchronous send, whose
completion shows that the reader is served and the block may be overwritten.
"""

from __future__ import annotations

from heapq import heappop, heappush
from itertools import count

import numpy as np
from mpi4py import MPI

from wavefront.matrix.ragged import expand, starts_of
from wavefront.parallel.mpi.timing import Timing
from wavefront.parallel.storage import Storage
from wavefront.schedule.plan import VALUE_BYTES, Plan
from wavefront.schedule.timetable import Timetable
from wavefront.util.arrays import Floats, Ints

_IDLE_POLLS = 16  # in a row by a rank that cannot go on, since it may nap before the next


class BlockExchange:
    """Reused by every call with this plan. Times are readings of the rank's clock."""

    def __init__(self, comm: MPI.Comm, plan: Plan, size: Ints, x: Storage, timing: Timing) -> None:
        self._comm, self._plan, self._timing = comm, plan, timing
        self._steps, fetches = len(plan.tasks), plan.fetches
        message, _ = expand(fetches.start, np.arange(len(fetches)))
        within = starts_of(size[fetches.blocks])
        self._place = fetches.offset[message] + within[:-1] - within[fetches.start[message]]
        # A block that is fetched more than once a sweep changes its place in the cache.
        self._fixed = np.bincount(fetches.blocks)[fetches.blocks] == 1
        self._moves = (np.bincount(message, ~self._fixed, len(fetches)) > 0).tolist()
        columns = fetches.offset, fetches.offset + fetches.size, fetches.source, plan.tags
        self._incoming = list(zip(*(column.tolist() for column in columns), strict=True))
        self._outgoing = [_describe(x.offset[s.blocks], size[s.blocks]) for s in plan.sends]
        self._timetables: dict[tuple[int, bool], Timetable] = {}
        self._order = count()

    def begin(self, x: Storage, cache: Floats, sweeps: int, warm: bool) -> None:
        if (sweeps, warm) not in self._timetables:
            if len(self._timetables) > 3:
                self._timetables.clear()
            self._timetables[sweeps, warm] = Timetable(self._plan, sweeps, warm)
        table, timing = self._timetables[sweeps, warm], self._timing
        self._x, self._cache = x, cache
        self._asks, self._needs, self._sends = table.asks[:], table.needs[:], table.sends[:]
        self._receiving: dict[int, MPI.Request] = {}
        self._unserved: list[tuple[int, int, MPI.Request]] = []  # a heap, by deadline
        self._unpolled = 0  # messages posted since the last poll
        self._point(self._fixed)
        timing.bytes_sent += table.bytes_sent
        timing.messages += len(table.sends) - 1
        timing.cache_misses += table.fetched
        timing.cache_hits += max(sweeps * self._plan.fetches.uses - table.fetched, 0)

    def post(self, clock: int) -> None:
        """Send what is newly written, and ask for what will be needed soon."""
        comm, sends, asks = self._comm, self._sends, self._asks
        self._unpolled += len(sends) + len(asks)
        while sends[-1][0] <= clock:
            _, index, deadline = sends.pop()
            send, (start, items, datatype) = self._plan.sends[index], self._outgoing[index]
            request = comm.Issend([self._x.values[start:], items, datatype], send.target, send.tag)
            heappush(self._unserved, (deadline, next(self._order), request))
        while asks[-1][0] <= clock:
            message = asks.pop()[1]
            start, stop, source, tag = self._incoming[message]
            self._receiving[message] = comm.Irecv(
                [self._cache[start:stop], MPI.DOUBLE], source, tag
            )
        self._unpolled -= len(sends) + len(asks)

    def reach(self, clock: int, end: int) -> int:
        """Return how far, up to `end`, the tasks have their inputs and may overwrite."""
        needs, unserved = self._needs, self._unserved
        self._poll(self._unpolled + 1)
        while needs[-1][0] < end:
            time, message, _ = needs[-1]
            request = self._receiving.get(message)
            if request is None or (self._moves[message] and time > clock) or not request.Test():
                end = max(time, clock)
                break
            del self._receiving[message]
            needs.pop()
            if self._moves[message]:
                self._point(slice(*self._plan.fetches.start[message : message + 2]))
        while unserved and unserved[0][2].Test():
            heappop(unserved)
        end = min(end, unserved[0][0]) if unserved else end
        self._unpolled = 0 if end > clock else _IDLE_POLLS
        return end

    def finished(self) -> bool:
        self._poll(_IDLE_POLLS if self._unserved else 0)
        while self._unserved and self._unserved[0][2].Test():
            heappop(self._unserved)
        return not self._unserved

    def end(self) -> None:
        """Let go of the vector, whose memory would otherwise outlast its being freed."""
        del self._x, self._cache

    def free(self) -> None:
        for _, _, datatype in self._outgoing:
            if not datatype.is_predefined:
                datatype.Free()

    def _poll(self, times: int) -> None:
        """Let MPI move the messages that are under way. MPICH takes one offer or receipt a poll.

        A probe that finds a message need not poll, so this one asks for what never comes.
        """
        probe, rank = self._comm.Iprobe, self._comm.rank
        for _ in range(times):
            probe(rank)

    def _point(self, chosen: slice | np.ndarray) -> None:
        address = self._cache.ctypes.data + VALUE_BYTES * self._place[chosen]
        self._x.address[self._plan.fetches.blocks[chosen]] = address


def _describe(offset: Ints, size: Ints) -> tuple[int, int, MPI.Datatype]:
    """Return the start, count and type by which MPI sends these blocks from where they lie."""
    if len(offset) == 1:
        return int(offset[0]), int(size[0]), MPI.DOUBLE
    datatype = MPI.DOUBLE.Create_hindexed(size.tolist(), (VALUE_BYTES * offset).tolist())
    return 0, 1, datatype.Commit()
