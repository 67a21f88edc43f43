"""One rank's way through its plan: it runs the tasks that are ready, and waits when none is."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from wavefront.parallel.mpi.channel import Channel
from wavefront.parallel.mpi.window import Window
from wavefront.schedule.plan import Plan
from wavefront.util import pages
from wavefront.util.arrays import Floats, Ints

if TYPE_CHECKING:
    from wavefront.parallel.mpi.exchange import BlockExchange

_SPACING = 2 * pages.LINE // 8  # between clocks, so that they share no cache line
_CALL = 2**36  # clocks start each call this much higher, and so need no reset


class Clocks:
    """The clocks of the ranks on one host. They order the reads and writes of shared blocks."""

    def __init__(self, channel: Channel, ranks: tuple[int, ...]) -> None:
        self._window = Window(channel, ranks, 8 * _SPACING * len(ranks))
        self._place = {rank: _SPACING * k for k, rank in enumerate(ranks)}
        self._own, self._zero = self._place[channel.rank], 0
        self._readings = self._window.memory.view(np.int64).data
        self.sync = self._window.sync
        self.show(0)
        self._window.publish()

    def restart(self) -> None:
        self._zero += _CALL

    def show(self, clock: int) -> None:
        self.sync()
        self._readings[self._own] = (self._zero + clock) % 2**63

    def read(self, rank: int) -> int:
        clock = (self._readings[self._place[rank]] - self._zero) % 2**63
        return clock if clock < _CALL else 0

    def free(self) -> None:
        self._window.free()


class Wave:
    def __init__(
        self, channel: Channel, plan: Plan, clocks: Clocks | None, mail: BlockExchange | None
    ) -> None:
        self._patience, self._clocks, self.mail = channel.patience, clocks, mail
        self._tasks, self._batch_end = plan.tasks, plan.batch_end.tolist()
        self._peers = [(peer.rank, peer.steps, peer.clock.tolist()) for peer in plan.peers]
        self._clock = 0

    def run(self, work: Callable[[Ints, Floats], None], figures: Floats) -> None:
        """Do a sweep for each ``figures[sweep]``. No barrier parts one from the next."""
        clocks, mail, steps = self._clocks, self.mail, len(self._tasks)
        self._clock = 0
        if mail:
            mail.post(0)
        while self._clock < len(figures) * steps:
            sweep, step = divmod(self._clock, steps)
            ready = self._ready() or self._patience.until(self._ready)
            if clocks:
                clocks.sync()
            work(self._tasks[step : step + ready], figures[sweep, step : step + ready])
            self._clock += ready
            if clocks:
                clocks.show(self._clock)
            if mail:
                mail.post(self._clock)
        if mail:
            self._patience.until(mail.finished)
            mail.end()

    def _ready(self) -> int:
        """Count the tasks that may run now, in one batch."""
        sweep, step = divmod(self._clock, len(self._tasks))
        end = self._batch_end[step]
        if self._clocks:
            for rank, steps, needed in self._peers:
                end = bisect_right(needed, self._clocks.read(rank) - sweep * steps, step, end)
        if self.mail:
            return self.mail.reach(self._clock, self._clock + end - step) - self._clock
        return end - step
