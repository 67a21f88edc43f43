"""One rank's part of an engine: its blocks of the vectors, and the work on them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from wavefront.kernels.task import Task
from wavefront.matrix.layout import Layout
from wavefront.parallel.mpi.failures import lockstep
from wavefront.parallel.mpi.job import Job
from wavefront.parallel.mpi.peers import Peers
from wavefront.parallel.shipping import ObjectCache
from wavefront.parallel.storage import Storage, sharers
from wavefront.schedule.plan import VALUE_BYTES, Plan
from wavefront.util import pages
from wavefront.util.arrays import Floats, Ints

if TYPE_CHECKING:
    from wavefront.parallel.mpi.clocks import Clocks
    from wavefront.parallel.mpi.mirror import Mirror
    from wavefront.parallel.wavefront import Wavefront

Item = TypeVar("Item")
PlannedCall = tuple[int, int, int, int]  # the figures a block, the plan, the vector, the sweeps


def open_worker(job: Job, key: int, layout: Layout, owner: Ints) -> None:
    """Make this rank's worker for the engine `key`."""
    job.workers[key] = Worker(job, layout, owner)


def close_worker(job: Job, key: int) -> None:
    """Free all that this rank holds for the engine `key`."""
    job.workers.pop(key).close()


def on_worker(job: Job, key: int, dropped: list[int], method: Any, *arguments: Any) -> Any:
    """Call a method of this rank's worker, which first forgets the objects that rank 0 dropped."""
    worker = job.workers[key]
    worker.objects.drop(dropped)
    return method(worker, *arguments)


class Worker:
    """One rank's blocks of an engine's vectors. Rank 0 calls its methods by `Workers.command`.

    In `memory`, by rank, those with the same number share memory. Tasks and large objects come
    to rank 0 as they are, and to the others pickled.
    """

    def __init__(self, job: Job, layout: Layout, owner: Ints) -> None:
        self.job, self.layout, self.owner = job, layout, owner
        self.blocks = np.flatnonzero(owner == job.rank)
        self.vectors: dict[int, Storage] = {}
        self.objects = ObjectCache(job, layout, self.vectors)
        self.kept: dict[int, Any] = {}  # what collective actions leave for later ones
        self._wavefronts: dict[int, Wavefront] = {}  # by plan
        self._clocks: Clocks | None = None
        self._mirror: Mirror | None = None
        self._cache = np.zeros(0)  # of other ranks' blocks
        self._cached: tuple[int, int] | None = None  # the plan and the vector of the last sweep

    def allocate(self, number: int, memory: Ints) -> None:
        ranks = sharers(memory, self.job.rank)
        if len(ranks) > 1 and not self._clocks:
            from wavefront.parallel.mpi.clocks import Clocks

            self._clocks = Clocks(self.job.channel, ranks)
        self.vectors[number] = Storage(self.job, self.layout.block_size, self.owner, memory)

    def free(self, number: int) -> None:
        if (storage := self.vectors.pop(number, None)) and storage.window:
            storage.window.free()

    def accept(self, item: Any, key: int, memory: Ints | None) -> None:
        """Keep a field, an operator or a layout for later tasks."""
        self.objects.accept(key, item, memory, self.owner)

    def adopt(self, plans: list[Plan] | None, key: int, x: int) -> None:
        """Take this rank's plan from rank 0, which has all."""
        from wavefront.parallel.mpi.exchange import BlockExchange
        from wavefront.parallel.mpi.mirror import Mirror
        from wavefront.parallel.wavefront import Wavefront

        channel, plan = self.job.channel, self._dealt(plans)
        size, offset = self.layout.block_size, self.vectors[x].offset
        exchange = BlockExchange(channel.blocks, plan, size, offset, self.job.timing)
        if plan.fetches.room > len(self._cache):
            self._cache = pages.private(VALUE_BYTES * plan.fetches.room).view(np.float64)
        if self._clocks and plan.mirror.room > (self._mirror.room if self._mirror else 0):
            self._free_mirror()
            self._mirror = Mirror(channel, self._clocks, self.layout.blocks, plan.mirror.room)
        self._wavefronts[key] = Wavefront(plan, exchange, self._clocks, channel.backoff)
        self._cached = None

    def compute(self, task: Task, blocks: Ints, sweeps: Iterable[Floats]) -> None:
        """Run a task's kernel on these blocks, once for each array of figures in `sweeps`."""
        if self.job.signals.interrupted:
            raise KeyboardInterrupt
        began = perf_counter()
        for figures in sweeps:
            task.run(blocks, figures)
        self.job.timing.compute += perf_counter() - began

    def each(self, task: Task | bytes, width: int) -> Floats:
        """Run a task that reads no neighbours. Return `width` figures for each own block."""
        self._cached = None
        figures = np.zeros((len(self.blocks), width))
        self.compute(self.objects.unpack(task), self.blocks, [figures])
        return figures

    def sweep(self, tasks: Any, calls: Sequence[PlannedCall], ranks: int) -> list[Floats]:
        """Run each task by its call, once all ranks have finished the one before.

        Rows of figures are in the order of the plan's tasks.
        """
        channel, found = self.job.channel, list[Floats]()
        failures: list[BaseException] = []

        def compute(blocks: Ints, rows: Floats) -> None:
            """After a failure the rank goes on with the protocol, or the others would hang."""
            nonlocal tasks
            try:
                if not failures:
                    tasks = self.objects.unpack(tasks)
                    self.compute(tasks[len(found)], blocks, [rows])
            except BaseException as error:
                failures.append(error)

        with lockstep(channel.comm):
            for call in calls:
                if found:
                    channel.meet(channel.subset(tuple(range(ranks))))
                found.append(self._follow(call, compute))
        if failures:
            raise failures[0]
        return found

    def _follow(self, call: PlannedCall, compute: Callable[[Ints, Floats], None]) -> Floats:
        width, key, x, count = call
        wavefront, storage = self._wavefronts[key], self.vectors[x]
        figures = np.zeros((count, len(self.blocks), width))
        if self._clocks:
            self._clocks.restart()
        warm, self._cached = self._cached == (key, x), (key, x)
        table = wavefront.exchange.begin(storage.values, storage.address, self._cache, count, warm)
        if self._mirror and wavefront.plan.mirror.shown:
            self._mirror.begin(wavefront.plan, table, storage.address)
            wavefront.mirror = self._mirror
        wavefront.run(compute, figures)
        wavefront.mirror = None
        return figures

    def read(self, x: int, indices: Ints | range) -> list[tuple[Any, Floats]]:
        """Return this rank's values among these states, in pieces, each with its places there."""
        return [(there, self.vectors[x].values[here]) for here, there in self._pieces(x, indices)]

    def above(self, x: int, least: float) -> Ints:
        """List this rank's states whose values exceed `least`."""
        values, pieces = self.vectors[x].values, self._pieces(x, range(self.layout.states))
        found = [there.start + np.flatnonzero(values[here] > least) for here, there in pieces]
        return np.concatenate([np.zeros(0, np.int64), *found])

    def write(self, parts: list[tuple[Ints | range, Floats]] | None, x: int) -> None:
        """Take from rank 0 some indices, and the values of those that this rank owns."""
        self._cached, (indices, values), taken = None, self._dealt(parts), 0
        for here, there in self._pieces(x, indices):
            count = there.stop - there.start if isinstance(there, slice) else len(there)
            self.vectors[x].values[here] = values[taken : taken + count]
            taken += count

    def apply(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """Run ``action(worker, *arguments)``, which may change the vectors."""
        self._cached = None
        return action(self, *arguments)

    def collective(self, arguments: Any, action: Callable[..., Any], ranks: int) -> Any:
        """Run ``action(worker, peers, *arguments)``, in which the ranks wait for each other."""
        self._cached, began = None, perf_counter()
        channel = self.job.channel if ranks > 1 else None
        with lockstep(channel.comm) if channel else nullcontext(), np.errstate(all="ignore"):
            result = action(self, Peers(channel, ranks), *self.objects.unpack(arguments))
        self.job.timing.compute += perf_counter() - began
        return result

    def close(self) -> None:
        self.kept.clear()
        for number in list(self.vectors):
            self.free(number)
        for wavefront in self._wavefronts.values():
            wavefront.exchange.free()
        self._free_mirror()
        if self._clocks:
            self._clocks.window.free()
        self.objects.close()

    def _dealt(self, items: list[Item] | None) -> Item:
        """Return this rank's item. Rank 0 has the list, and sends each of the others its own."""
        if items and len(items) == 1:
            return items[0]
        channel = self.job.channel
        with lockstep(channel.comm):
            for rank, item in enumerate((items or [])[1:], 1):
                channel.send_object([rank], item)
            return items[0] if items else channel.receive_object(0)

    def _free_mirror(self) -> None:
        if self._mirror:
            self._mirror.window.free()
        self._mirror = None

    def _pieces(self, x: int, indices: Ints | range) -> list[tuple[Any, Any]]:
        """Pair places in the storage with those among the indices; a range is whole blocks."""
        start, offset, rank = self.layout.block_start, self.vectors[x].offset, self.job.rank
        if isinstance(indices, range):
            first, last = np.searchsorted(start, [indices.start, indices.stop])
            block = first + np.flatnonzero(self.owner[first:last] == rank)
            columns = offset[block], start[block] - indices.start, self.layout.block_size[block]
            rows = zip(*(column.tolist() for column in columns), strict=True)
            return [(slice(a, a + size), slice(b, b + size)) for a, b, size in rows]
        block = np.searchsorted(start, indices, side="right") - 1
        mine = np.flatnonzero(self.owner[block] == rank)
        return [((offset[block] + indices - start[block])[mine], mine)]
