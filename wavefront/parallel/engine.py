"""The engine that runs every method's kernels on one rank or many, and its distributed vectors."""

from __future__ import annotations

import copy
import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from wavefront.kernels import vectors
from wavefront.kernels.sweep.tasks import Sweep
from wavefront.kernels.task import Task
from wavefront.matrix.field import Field
from wavefront.matrix.tiled import TiledMatrix
from wavefront.parallel.mpi.job import Job
from wavefront.parallel.storage import Handle
from wavefront.parallel.worker import Worker
from wavefront.parallel.workers import Workers
from wavefront.schedule.graph import BlockGraph
from wavefront.schedule.plan import Pass
from wavefront.schedule.schedule import (
    Schedule,
    make_schedule,
    schedule_on,
    useful_ranks,
    working_ranks,
)
from wavefront.settings import Distribution
from wavefront.util.arrays import Floats, Ints
from wavefront.util.memory import require_memory

_DEFAULT = Distribution()
_COMMAND_WORK, _MOST_TOGETHER = 1e8, 16  # matrix entries that outweigh a command; products in one


class Stencil(Task, Protocol):
    """A task that reads the neighbouring blocks of the vector `x`, by ``operator.reads``."""

    @property
    def operator(self) -> Any: ...

    @property
    def x(self) -> Any: ...

    @property
    def backward(self) -> bool: ...


class Engine:
    """The runner of kernels on a chain's vectors, with the same bits on any number of ranks.

    It lives on rank 0, within `Job.lead`. Its tasks may use any operator on the rates' graph.
    """

    def __init__(self, job: Job, rates: TiledMatrix, distribution: Distribution = _DEFAULT) -> None:
        self.job, self.layout, self.distribution = job, rates.layout, distribution
        graph = BlockGraph.of(rates)
        host = np.array(job.host_numbers[: _ranks(job, graph, distribution)])
        self._open(schedule_on(graph, host, distribution))

    def _open(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self.workers = Workers(self.job, self.layout, schedule, self.distribution)
        self.vectors: dict[int, Vector] = {}  # the live ones, by serial number
        self.peak_vectors = 0
        self._serial = 0
        self.checkpointer = self.job.checkpointer
        if self.checkpointer:
            self.checkpointer.engines.append(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @cached_property
    def ones(self) -> Field:
        return Field.constant(self.layout, 1.0)

    def annex(self) -> Engine:
        """Return an engine on rank 0 alone, for vectors that are to outlive this one."""
        annex = copy.copy(self)
        annex._open(make_schedule(self.schedule.graph, 1))
        return annex

    def require(self, vectors: int) -> None:
        """Raise TooLargeError unless every host has room for so many more vectors."""
        self.workers.require(vectors)

    def allocate(self) -> Vector:
        """Return a vector whose values must be written before they are read."""
        number = self.workers.allocate()
        self._serial += 1
        vector = Vector(self, self._serial, number, self.workers.local.vectors[number].address)
        self.vectors[vector.serial] = vector
        self.peak_vectors = max(self.peak_vectors, len(self.vectors))
        return vector

    def vector(self, values: Field | float = 0.0) -> Vector:
        vector = self.allocate()
        vector.fill(values)
        return vector

    def each(self, task: Task) -> Floats:
        """Run a task that reads no neighbours, and return its figures over all blocks."""
        return self._journalled(self.workers.each, "each", task)(task)

    def by_block(self, task: Task) -> Floats:
        """Like `each`, but return a row of figures for each block."""
        return self._journalled(self.workers.by_block, "by_block", task)(task)

    def product(self, task: Stencil) -> Floats:
        """Run a task that reads the neighbours of ``task.x`` and does not write that vector."""
        run = self._journalled(lambda: self.workers.sweep(task, "product", 1)[0], "product", task)
        return run()

    def products(self, tasks: Iterable[Stencil]) -> Iterator[Floats]:
        """Yield the figures of each `product` in turn.

        Short ones are run several at a time, so the vectors are undefined until the last is done.
        """
        together = min(int(_COMMAND_WORK / self.schedule.graph.work.sum()), _MOST_TOGETHER)
        if self.checkpointer or self.schedule.ranks == 1 or together < 2:
            yield from map(self.product, tasks)
            return
        kind: Pass = "product"
        waiting = ((task, kind) for task in tasks)
        while some := list(islice(waiting, together)):
            yield from (figures[0] for figures in self.workers.in_turn(some))

    def sweep(self, task: Stencil, count: int = 1) -> Floats:
        """Sweep ``task.x`` in place, and return a row of figures a sweep. The sweeps overlap."""
        if count < 1:
            return np.zeros((0, task.sums + task.maxima))
        run = self._journalled(self.workers.sweep, "sweep", task, count)
        return run(task, "backward" if task.backward else "forward", count)

    def smooth(self, task: Sweep, count: int) -> Floats:
        """Sweep backward and forward in turn, in the twisted order if that keeps the ranks busier.

        Return the figures of the last sweep.
        """
        task = replace(task, twist=self.schedule.twist)
        both: list[tuple[Sweep, Pass]] = [
            (replace(task, backward=True), "smoothing backward"),
            (replace(task, backward=False), "smoothing forward"),
        ]
        turns = (both * count)[:count]
        run = self._journalled(lambda: self.workers.in_turn(turns)[-1][0], "smooth", task, count)
        return run()

    def read(self, x: Vector, indices: Ints | range) -> Floats:
        return self._journalled(self.workers.read, "read", x, indices)(x.number, indices)

    def write(self, x: Vector, indices: Ints | range, values: Floats) -> None:
        self._journalled(self.workers.write, "write", x, indices, values)(x.number, indices, values)

    def above(self, x: Vector, least: float) -> Ints:
        """List the states whose values exceed `least`, in ascending order."""

        def run() -> Floats:
            return np.sort(np.concatenate(self.workers.command(Worker.above, x.number, least)))

        return self._journalled(run, "above", x, least)().astype(np.int64)

    def once(self, action: Callable[[], Any], *question: object) -> Any:
        """Run an action, unless the run being resumed did; return its result by way of JSON.

        A checkpoint records only that result, so this suits an action that gathers much data. It
        may change vectors, but must free those it makes, and leave nothing else that matters later.
        A new action, or one whose result changes its meaning, needs a `question` (a word and
        numbers) of its own, or it could be given what another one recorded.
        """

        def run() -> Floats:
            serial, result = self._serial, action()
            self._serial = serial
            text = json.dumps(result, default=lambda array: array.tolist())
            return np.frombuffer((text + " " * (-len(text) % 8)).encode(), "<f8")

        return json.loads(self._journalled(run, "once", *question)().astype("<f8").tobytes())

    def begin(self, system: Any, x: Vector) -> None:
        """Declare `x` the iterate of a `System`, for which any first guess will do.

        If a checkpoint could not be replayed, its iterate of these equations replaces the guess.
        """
        if self.checkpointer:
            self.checkpointer.begin(system, x)

    def checkpoint(self) -> None:
        """Mark a safe point, where the run may be saved, or stopped by a signal."""
        self.job.heed_signals()
        if self.checkpointer:
            self.checkpointer.safe_point()

    def close(self) -> None:
        """Free all vectors, on all ranks."""
        live, self.vectors = self.vectors, {}
        for vector in live.values():
            vector.free()
        self.workers.close()

    def abandon(self) -> None:
        """Let go of the vectors, which refer back here, so that the engine dies with its owner.

        Unlike `close`, this commands no rank, and so is safe at any moment.
        """
        self.vectors = {}

    def _journalled(self, run: Callable[..., Any], *question: object) -> Callable[..., Floats]:
        """Return `run`, made to record or replay its answer if there are checkpoints."""
        if self.checkpointer:
            return partial(self.checkpointer.journal.answer, question, run)
        return run


def _ranks(job: Job, graph: BlockGraph, distribution: Distribution) -> int:
    """Choose how many ranks work. Other transports and balances may be tried on few cores."""
    if os.environ.get("WAVEFRONT_ALL_RANKS", "0") not in ("", "0"):
        return useful_ranks(graph, job.size)
    usual = distribution.transport == "auto" and distribution.balance == "locality"
    host = np.array(job.host_numbers[: job.usable if usual else job.size])
    return working_ranks(graph, host, distribution)


class Vector(Handle):
    """A value for each state, spread over the ranks in blocks. `Engine.vector` makes one.

    Free it by `free` or a `with` block: checkpoints save all others.
    """

    def __init__(self, engine: Engine, serial: int, number: int, address: Ints) -> None:
        self.engine, self.layout, self.serial = engine, engine.layout, serial
        self._storage = number, address

    def free(self) -> None:
        storage, self._storage = self._storage, None
        if storage and self.engine.vectors.pop(self.serial, None):
            self.engine.workers.release(storage[0])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.free()

    def copy(self) -> Vector:
        copy = self.engine.allocate()
        copy.combine((1.0, self))
        return copy

    def fill(self, values: Field | float) -> None:
        if isinstance(values, Field):
            self.engine.each(vectors.Pointwise(self, values, vectors.FILL))
        else:
            self.engine.each(vectors.Fill(self.layout, self, float(values)))

    def combine(self, *terms: tuple[float, Vector]) -> None:
        """Become a u + b v + ..., given (a, u), (b, v), ... This vector may be among them."""
        if terms:
            self.engine.each(vectors.Combine(self.layout, self, *zip(*terms, strict=True)))
        else:
            self.fill(0.0)

    def scale(self, factor: float) -> None:
        self.combine((factor, self))

    def add(self, field: Field) -> None:
        self.engine.each(vectors.Pointwise(self, field, vectors.ADD))

    def multiply(self, field: Field) -> None:
        """Multiply state by state. Where the field is 0 the result is 0, whatever was there."""
        self.engine.each(vectors.Pointwise(self, field, vectors.MULTIPLY))

    def divide(self, field: Field) -> None:
        """Divide state by state. Where the field is 0 the result is 0."""
        self.engine.each(vectors.Pointwise(self, field, vectors.DIVIDE))

    def dot(self, other: Vector | Field) -> float:
        if isinstance(other, Field):
            return float(self.engine.each(vectors.WeightedSum(self, other))[0])
        return float(self.engine.each(vectors.Dots(self.layout, self, (other,)))[0])

    def dots(self, others: Sequence[Vector | Field]) -> Floats:
        together = tuple(other for other in others if isinstance(other, Vector))
        if together and len(together) == len(others):
            return self.engine.each(vectors.Dots(self.layout, self, together))
        return np.array([self.dot(other) for other in others], np.float64)

    def sum(self) -> float:
        return self.dot(self.engine.ones)

    def norm1(self) -> float:
        return float(self.engine.each(vectors.WeightedSum(self, self.engine.ones))[1])

    def extremes(self, where: Field | None = None) -> tuple[float, float]:
        """Return the least and the greatest value where the field is not 0; (inf, -inf) if nowhere.

        Both are NaN if one of the values is.
        """
        low, high = self.engine.each(vectors.Extremes(self, where or self.engine.ones))
        return -float(low), float(high)

    def get(self, indices: ArrayLike) -> Floats:
        """Return the values at these state indices."""
        return self.engine.read(self, self._checked(indices))

    def set(self, indices: ArrayLike, values: ArrayLike) -> None:
        chosen = self._checked(indices)
        self.engine.write(self, chosen, np.broadcast_to(np.asarray(values, float), chosen.shape))

    def load(self, values: ArrayLike) -> None:
        """Take all values, by state index."""
        array = np.asarray(values, np.float64)
        if array.shape != (self.layout.states,):
            raise ValueError(f"{array.shape} values for {self.layout.states} states")
        self.engine.write(self, range(len(array)), array)

    def to_numpy(self) -> Floats:
        """Gather all values on the leading rank, by state index."""
        require_memory(8 * self.layout.states, "gathering the vector")
        return self.engine.read(self, range(self.layout.states))

    def _checked(self, indices: ArrayLike) -> Ints:
        chosen = np.asarray(indices, np.int64).reshape(-1)
        if len(chosen) and not 0 <= chosen.min() <= chosen.max() < self.layout.states:
            raise IndexError(f"a state index is outside 0 to {self.layout.states - 1}")
        return chosen
