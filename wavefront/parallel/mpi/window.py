"""Memory that the ranks of one host share, as an MPI window."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from wavefront.parallel.mpi.channel import Channel
from wavefront.parallel.mpi.failures import lockstep
from wavefront.util import pages


class Window:
    """Shared `memory` that starts on a cache line. All its ranks make and free it together."""

    def __init__(self, channel: Channel, ranks: tuple[int, ...], nbytes: int) -> None:
        self._channel = channel
        with lockstep(channel.comm):
            self._comm = comm = channel.subset(ranks)
            channel.meet(comm)
            size = 0 if comm.rank else nbytes + pages.LINE
            self._window = MPI.Win.Allocate_shared(size, 1, comm=comm)
            self._window.Lock_all(MPI.MODE_NOCHECK)
            memory = np.asarray(self._window.Shared_query(0)[0], np.uint8)
            again = pages.remapped(memory) if nbytes >= pages.HUGE_PAGE else None
        self.lasting = again is not None  # whether `memory` stays valid after `free`
        self.memory = pages.aligned(memory if again is None else again, pages.LINE)[:nbytes]
        self.sync = self._window.Sync  # a memory barrier

    def publish(self) -> None:
        """Collective: let every rank see what the others wrote."""
        self.sync()
        self._channel.meet(self._comm)
        self.sync()

    def free(self) -> None:
        with lockstep(self._channel.comm):
            self._channel.meet(self._comm)
            self._window.Unlock_all()
            self._window.Free()
