"""How rank 0 commands the ranks of an engine: to allocate, to run tasks, to read and write."""

from __future__ import annotations

import hashlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, count, pairwise
from time import perf_counter
from typing import Any

import numpy as np

from wavefront.kernels.task import Task
from wavefront.matrix.layout import Layout
from wavefront.parallel import budget
from wavefront.parallel.figures import totals
from wavefront.parallel.mpi.job import Job
from wavefront.parallel.shipping import Packer, can_be_cut
from wavefront.parallel.storage import block_bytes
from wavefront.parallel.worker import Worker, close_worker, on_worker, open_worker
from wavefront.schedule.graph import Reads
from wavefront.schedule.plan import VALUE_BYTES, Pass, Plan, cache_budget, make_plans
from wavefront.schedule.schedule import Schedule
from wavefront.settings import Distribution
from wavefront.util.arrays import Floats, Ints
from wavefront.util.memory import require_memory
from wavefront.util.spill import evict_all

LARGE_ITEM = 2**22  # bytes; a smaller field or operator is simply copied to every rank
_SPARE_BYTES = 2**26  # of freed vectors kept for reuse, since making a window is slow
_PIECE = 2**22  # values gathered or scattered at once

_keys = count(1)


class Workers:
    """The ranks that carry out an `Engine`'s methods of like name. Vectors go by their numbers."""

    def __init__(
        self, job: Job, layout: Layout, schedule: Schedule, distribution: Distribution
    ) -> None:
        self.job, self.layout, self.schedule = job, layout, schedule
        self.ranks, self._distribution = schedule.ranks, distribution
        self._key = next(_keys)
        while job.abandoned:
            job.abandoned.pop()()
        job.call(self.ranks, open_worker, self._key, layout, schedule.owner)
        self.local: Worker = job.workers[self._key]  # rank 0's
        self._close = partial(job.call, self.ranks, close_worker, self._key)
        # The collector may strike in mid-command, so commands to others wait for the next engine.
        at_death = (job.abandoned.append, self._close) if self.ranks > 1 else (self._close,)
        self._finalizer = weakref.finalize(self, *at_death)
        self._finalizer.atexit = False
        self._packer = Packer(layout)
        self._bytes = np.bincount(schedule.owner, block_bytes(layout.block_size)).astype(np.int64)
        self._row = np.argsort(np.argsort(schedule.owner, kind="stable"))
        self._memory: dict[int, Ints] = {}  # by vector
        self._spare: list[int] = []
        self._reads = weakref.WeakKeyDictionary[Any, bytes]()
        self._plans: dict[tuple[bytes, Pass, bytes], tuple[int, Ints, Ints]] = {}

    def require(self, vectors: int) -> None:
        fresh = vectors - len(self._spare)
        if fresh > 0:
            what = f"{vectors} vectors" if vectors > 1 else "a vector"
            self._memory_for(fresh * self._bytes, what)

    def allocate(self) -> int:
        if self._spare:
            return self._spare.pop()
        number, memory = next(_keys), self._memory_for(self._bytes, "a vector")
        self._memory[number] = memory
        try:
            self.command(Worker.allocate, number, memory)
        except BaseException:
            self._free(number)
            raise
        return number

    def release(self, number: int) -> None:
        if (len(self._spare) + 1) * self._bytes.max() <= _SPARE_BYTES:
            self._spare.append(number)
        else:
            self._free(number)

    def by_block(self, task: Task) -> Floats:
        return self._each(task)[self._row]

    def each(self, task: Task) -> Floats:
        return totals(self._each(task)[None], self._row, task.sums)[0]

    def sweep(self, task: Any, kind: Pass, sweeps: int) -> Floats:
        """Run a task that reads the neighbours of ``task.x``. Return a row of figures a sweep."""
        return self.in_turn([(task, kind)], sweeps)[0]

    def in_turn(self, turns: Sequence[tuple[Any, Pass]], sweeps: int = 1) -> list[Floats]:
        """Like `sweep` for each of the tasks, by a single command to the other ranks."""
        tasks = [task for task, _ in turns]
        plans = [self._plan(task.operator, kind, task.x.number) for task, kind in turns]
        calls = [
            (task.sums + task.maxima, plan[0], task.x.number, sweeps)
            for task, plan in zip(tasks, plans, strict=True)
        ]
        if self.ranks == 1:  # with nobody to wait for, Figure 7 is the kernel on all blocks
            found = [np.zeros((sweeps, self.layout.blocks, call[0])) for call in calls]
            for (task, kind), (_, blocks, _), figures in zip(turns, plans, found, strict=True):
                self.command(Worker.compute, task, blocks, figures, kind=kind)
        else:
            packed = self._packer.pack(tasks, self._ship)
            parts = self.command(Worker.sweep, packed, calls, self.ranks, own=tasks)
            found = [np.concatenate(each, 1) for each in zip(*parts, strict=True)]
        return [
            totals(figures, row, task.sums)
            for task, (_, _, row), figures in zip(tasks, plans, found, strict=True)
        ]

    def read(self, x: int, indices: Ints | range) -> Floats:
        values = np.empty(len(indices))
        for piece, part in self._pieces(indices):
            for there, found in chain.from_iterable(self.command(Worker.read, x, piece)):
                values[part][there] = found
        return values

    def write(self, x: int, indices: Ints | range, values: Floats) -> None:
        for piece, part in self._pieces(indices):
            parts = self._by_owner(piece, values[part])
            self.command(Worker.write, None if self.ranks > 1 else parts, x, own=parts)

    def collective(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """Run `Worker.collective`, and return rank 0's result. Operators cross as in a task."""
        packed = self._packer.pack(arguments, self._ship) if self.ranks > 1 else arguments
        return self.command(Worker.collective, packed, action, self.ranks, own=arguments)[0]

    def command(
        self, method: Callable[..., Any], *arguments: Any, own: Any = None, kind: Pass | None = None
    ) -> list[Any]:
        """Call a method of every `Worker`. For rank 0, `own` may replace the first argument.

        A sweep or a product gives its `kind`, for the job's recorder.
        """
        if not self._finalizer.alive:
            raise RuntimeError("an engine was used after it was closed")
        began = perf_counter()
        if self.job.recorder:
            replies = [self.job.recorder.run(kind, method, self.local, arguments)]
        elif self.ranks == 1:
            replies = [method(self.local, *arguments)]
        else:
            head = self._key, self._packer.dropped(), method
            mine = None if own is None else (*head, own, *arguments[1:])
            replies = self.job.call(self.ranks, on_worker, *head, *arguments, own=mine)
        self.job.engine_seconds += perf_counter() - began
        return replies

    def close(self) -> None:
        if self._finalizer.detach():
            self._close()

    def _each(self, task: Task) -> Floats:
        width = task.sums + task.maxima
        if self.ranks == 1:
            return self.command(Worker.each, task, width)[0]
        packed = self._packer.pack(task, self._ship)
        return np.concatenate(self.command(Worker.each, packed, width, own=task))

    def _ship(self, key: int, item: Any) -> None:
        nbytes = getattr(item, "nbytes", 0)
        if nbytes < LARGE_ITEM:
            self.command(Worker.accept, self.local.objects.pack_item(item), key, None)
            return
        first = np.unique(self.job.host_numbers[: self.ranks], return_index=True)[1]
        surveys, memory = self._survey(nbytes * np.isin(np.arange(self.ranks), first))
        if can_be_cut(item):  # at least its blocks' part
            needed = (nbytes * (self._bytes / self._bytes.sum())).astype(np.int64)
        else:
            needed = nbytes * (memory == np.arange(self.ranks))
        budget.require_on_hosts(self.job, surveys, needed, "the matrix")
        self.command(Worker.accept, None, key, memory, own=item)

    def _plan(self, operator: Any, kind: Pass, x: int) -> tuple[int, Ints, Ints]:
        """Return the key of the ranks' plans, their blocks in turn, and each block's row there."""
        if (digest := self._reads.get(operator)) is None:
            evict_all()  # what it was compiled from
            reads = np.array(operator.reads, np.int64)
            digest = self._reads[operator] = hashlib.sha256(reads.tobytes()).digest()
        memory = self._memory[x]
        case = digest, kind, memory.tobytes()
        if case not in self._plans:
            host, cache_mb = np.array(self.job.host_numbers), self._distribution.cache_mb
            planned = partial(make_plans, self.schedule, Reads(*operator.reads), kind, host, memory)
            if not self._mirrors_fit(plans := planned(cache_mb), memory):
                plans = planned(cache_mb, mirrors=False)
            key, blocks = next(_keys), np.concatenate([plan.tasks for plan in plans])
            if self.ranks > 1:
                self.command(Worker.adopt, None, key, x, own=plans)
            self._plans[case] = key, blocks, np.argsort(blocks)
        return self._plans[case]

    def _mirrors_fit(self, plans: list[Plan], memory: Ints) -> bool:
        room = np.array([plan.mirror.room for plan in plans])
        if not room.any():
            return True
        nbytes = VALUE_BYTES * (room + self.layout.blocks) * (memory == np.arange(self.ranks))
        return bool((self._survey(nbytes)[1] == memory)[room > 0].all())

    def _memory_for(self, nbytes: Ints, what: str) -> Ints:
        """Check the room for each rank's bytes and its cache; return who can share memory."""
        what = f"holding {what} of {self.layout.states:,} states"
        if self.ranks == 1:
            require_memory(int(nbytes[0]), what)
            return np.zeros(1, np.int64)
        surveys, memory = self._survey(nbytes)
        if not self._plans:
            remote = self._bytes.sum() - np.bincount(memory, self._bytes)[memory].astype(np.int64)
            # A cache seldom fills its budget, or outgrows the rank's own part by much.
            cache = VALUE_BYTES * cache_budget(self._distribution.cache_mb)
            nbytes = nbytes + np.minimum(remote, np.minimum(cache, 2 * self._bytes))
        budget.require_on_hosts(self.job, surveys, nbytes, what)
        return memory

    def _survey(self, nbytes: Ints) -> tuple[list[budget.Survey], Ints]:
        """Return each rank's free memory, and who can share a window for these bytes."""
        surveys = self.job.call(self.ranks, budget.survey)
        if self._distribution.transport == "messages":
            return surveys, np.arange(self.ranks)
        return surveys, budget.shared_memory(self.job, surveys, nbytes)

    def _free(self, number: int) -> None:
        del self._memory[number]
        self.command(Worker.free, number)

    def _by_owner(self, indices: Ints | range, values: Floats) -> list[tuple[Ints | range, Floats]]:
        """Give each rank the values of its own states. A range is whole blocks, and stays whole."""
        if self.ranks == 1:
            return [(indices, values)]
        start = self.layout.block_start
        if isinstance(indices, range):
            blocks = np.arange(*np.searchsorted(start, [indices.start, indices.stop]))
            pieces = np.split(values, start[blocks[1:]] - indices.start)
            groups = self.schedule.by_rank(blocks)
            return [
                (indices, np.concatenate([values[:0], *(pieces[k] for k in g)])) for g in groups
            ]
        groups = self.schedule.by_rank(np.searchsorted(start, indices, side="right") - 1)
        return [(indices[group], values[group]) for group in groups]

    def _pieces(self, indices: Ints | range) -> Iterator[tuple[Ints | range, slice]]:
        """Cut the indices so that no message holds a large part of a vector."""
        if isinstance(indices, range):
            start = self.layout.block_start
            cuts = (start[np.searchsorted(start, indices[::_PIECE])] - indices.start).tolist()
        else:
            cuts = list(range(0, len(indices), _PIECE))
        for low, high in pairwise(sorted({*cuts, len(indices)})):
            yield indices[low:high], slice(low, high)
