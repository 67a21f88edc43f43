"""One rank's part of an engine. The leader commands these methods on all the engine's ranks."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from wavefront.kernels.task import Task
from wavefront.matrix.layout import Layout
from wavefront.parallel.mpi.failures import lockstep
from wavefront.parallel.mpi.job import Job
from wavefront.parallel.shipping import ObjectCache
from wavefront.parallel.storage import Storage, sharers
from wavefront.schedule.plan import VALUE_BYTES, Plan
from wavefront.util import pages
from wavefront.util.arrays import Floats, Ints

if TYPE_CHECKING:
    from wavefront.parallel.wavefront import Clocks, Wave


def open_share(job: Job, key: int, layout: Layout, owner: Ints, ranks: int) -> None:
    job.shares[key] = Worker(job, layout, owner, ranks)


def close_share(job: Job, key: int) -> None:
    job.shares.pop(key).close()


def on_share(job: Job, key: int, dropped: list[int], method: str, *arguments: Any) -> Any:
    share = job.shares[key]
    share.depot.drop(dropped)
    return getattr(share, method)(*arguments)


class Worker:
    def __init__(self, job: Job, layout: Layout, owner: Ints, ranks: int) -> None:
        self.job, self.layout, self.owner, self.ranks = job, layout, owner, ranks
        self.blocks = np.flatnonzero(owner == job.rank)
        self.vectors: dict[int, Storage] = {}
        self.depot = ObjectCache(job, layout, self.vectors)
        self._plans: dict[int, Plan] = {}
        self._waves: dict[int, Wave] = {}
        self._clocks: Clocks | None = None
        self._cache = np.zeros(0)
        self._cached: tuple[int, int] | None = None  # the plan and the vector of the last sweep

    def allocate(self, number: int, memory: Ints) -> None:
        ranks = sharers(memory, self.job.rank)
        if len(ranks) > 1 and not self._clocks:
            from wavefront.parallel.wavefront import Clocks

            self._clocks = Clocks(self.job.channel, ranks)
        self.vectors[number] = Storage(self.job, self.layout.block_size, self.owner, memory)

    def free(self, number: int) -> None:
        if storage := self.vectors.pop(number, None):
            storage.free()

    def accept(self, key: int, item: Any, memory: Ints | None) -> None:
        self.depot.accept(key, item, memory, self.owner)

    def adopt(self, key: int, x: int, plans: list[Plan] | None) -> None:
        """Take this rank's plan from the leader, who has all."""
        if self.ranks == 1 and plans:
            self._plans[key] = plans[0]
            return
        from wavefront.parallel.mpi.exchange import BlockExchange
        from wavefront.parallel.wavefront import Wave

        channel = self.job.channel
        with lockstep(channel.comm):
            for rank, plan in enumerate((plans or [])[1:], 1):
                channel.hand([rank], plan)
            plan = self._plans[key] = plans[0] if plans else channel.take(0)
        mail = None
        if plan.sends or plan.fetches:
            size = self.layout.block_size
            mail = BlockExchange(channel.blocks, plan, size, self.vectors[x], self.job.timing)
        if plan.fetches.room > len(self._cache):
            self._cache = pages.private(VALUE_BYTES * plan.fetches.room).view(np.float64)
        self._waves[key] = Wave(channel, plan, self._clocks if plan.peers else None, mail)
        self._cached = None

    def each(self, task: Task | bytes, width: int) -> Floats:
        self._cached = None
        figures = np.zeros((1, len(self.blocks), width))
        self._work(self.depot.unpack(task), self.blocks, figures[0])
        return figures

    def sweep(self, task: Task | bytes, width: int, key: int, x: int, count: int) -> Floats:
        """Follow a plan `count` times. Rows of figures are in the order of its tasks."""
        plan = self._plans[key]
        figures = np.zeros((count, len(plan.tasks), width))
        if self.ranks == 1:
            for sweep in range(count):
                self._work(task, plan.tasks, figures[sweep])  # type: ignore[arg-type]
            return figures
        wave = self._waves[key]
        failures: list[BaseException] = []

        def work(blocks: Ints, rows: Floats) -> None:
            """After a failure the rank goes on with the protocol, or the others would hang."""
            nonlocal task
            try:
                if not failures:
                    task = self.depot.unpack(task)
                    self._work(task, blocks, rows)
            except BaseException as error:
                failures.append(error)

        with lockstep(self.job.channel.comm):
            if self._clocks:
                self._clocks.restart()
            if wave.mail:
                wave.mail.begin(self.vectors[x], self._cache, count, self._cached == (key, x))
            self._cached = (key, x)
            wave.run(work, figures)
        if failures:
            raise failures[0]
        return figures

    def read(self, x: int, indices: Ints | range) -> Floats:
        """Return the values of those of the states that this rank owns."""
        pieces = [self.vectors[x].values[here] for here, _ in self.pieces(x, indices)]
        return np.concatenate([np.zeros(0), *pieces])

    def write(self, x: int, indices: Ints | range, values: Floats) -> None:
        self._cached = None
        for here, there in self.pieces(x, indices):
            self.vectors[x].values[here] = values[there]

    def pieces(
        self, x: int, indices: Ints | range, rank: int | None = None
    ) -> list[tuple[Any, Any]]:
        """Pair places in a rank's storage with those among the indices; a range is whole blocks."""
        start, offset = self.layout.block_start, self.vectors[x].offset
        rank = self.job.rank if rank is None else rank
        if isinstance(indices, range):
            first, last = np.searchsorted(start, [indices.start, indices.stop])
            block = first + np.flatnonzero(self.owner[first:last] == rank)
            columns = offset[block], start[block] - indices.start, self.layout.block_size[block]
            rows = zip(*(column.tolist() for column in columns), strict=True)
            return [(slice(a, a + size), slice(b, b + size)) for a, b, size in rows]
        block = np.searchsorted(start, indices, side="right") - 1
        mine = np.flatnonzero(self.owner[block] == rank)
        return [((offset[block] + indices - start[block])[mine], mine)]

    def apply(self, action: Callable[..., Any], *arguments: Any) -> Any:
        self._cached = None
        return action(self, *arguments)

    def close(self) -> None:
        for number in list(self.vectors):
            self.free(number)
        for wave in self._waves.values():
            if wave.mail:
                wave.mail.free()
        if self._clocks:
            self._clocks.free()
        self.depot.close()

    def _work(self, task: Task, blocks: Ints, figures: Floats) -> None:
        if self.job.signals.interrupted:
            raise KeyboardInterrupt
        began = perf_counter()
        task.run(blocks, figures)
        self.job.timing.compute += perf_counter() - began
