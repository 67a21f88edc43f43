"""One rank's blocks of a vector."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from wavefront.matrix.ragged import starts_of
from wavefront.parallel.mpi.job import Job
from wavefront.schedule.plan import VALUE_BYTES
from wavefront.util import pages
from wavefront.util.arrays import Floats, Ints
from wavefront.util.pointers import Uncopyable

if TYPE_CHECKING:
    from wavefront.parallel.mpi.window import Window


def block_bytes(size: Ints, item: int = VALUE_BYTES) -> Ints:
    """Return the room that blocks of so many items take, each starting on a cache line."""
    return -(-size.astype(np.int64) * item // pages.LINE) * pages.LINE


def sharers(memory: Ints, rank: int) -> tuple[int, ...]:
    """Return the ranks that have the same number in `memory` as this one."""
    return tuple(np.flatnonzero(memory == memory[rank]).tolist())


def allocate(job: Job, ranks: tuple[int, ...], nbytes: int) -> tuple[pages.Bytes, Window | None]:
    """Collective: return memory that these ranks share, and its window if they are several."""
    if len(ranks) == 1:
        return pages.private(nbytes), None
    from wavefront.parallel.mpi.window import Window

    window = Window(job.channel, ranks, nbytes)
    return window.memory, window


class Handle(Uncopyable):
    """Rank 0's reference to a vector. In a task it stands for each rank's own `Storage`."""

    _storage: tuple[int, Ints] | None  # the number and the addresses, until it is freed

    @property
    def number(self) -> int:
        """Names its storage on every rank. That may have served an earlier vector."""
        return self._live()[0]

    @property
    def address(self) -> Ints:
        """Where each block lies in rank 0's memory."""
        return self._live()[1]

    def _live(self) -> tuple[int, Ints]:
        if not self._storage:
            raise RuntimeError("a vector was used after it was freed")
        return self._storage


class Storage(Uncopyable):
    """The memory of one rank's blocks of a vector.

    Ranks with one number in `memory` make it together, and find each other's blocks by `address`.
    The entries of other blocks point into the cache while a task reads them.
    """

    def __init__(self, job: Job, size: Ints, owner: Ints, memory: Ints) -> None:
        held = np.flatnonzero(memory[owner] == memory[job.rank])
        held = held[np.argsort(owner[held], kind="stable")]
        start = starts_of(block_bytes(size[held]))
        low, high = start[np.searchsorted(owner[held], [job.rank, job.rank + 1])]
        self._memory, self.window = allocate(job, sharers(memory, job.rank), int(start[-1]))
        if self.window:
            pages.claim(self._memory[low:high])
        self.values: Floats = self._memory[low:high].view(np.float64)  # this rank's own
        self.address = np.zeros(len(size), np.int64)
        self.address[held] = self._memory.ctypes.data + start[:-1]
        self.offset = (self.address - self.values.ctypes.data) // VALUE_BYTES  # into `values`
