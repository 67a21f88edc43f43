"""The one engine on which every method runs."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from wavefront.arrays import Floats, Ints
from wavefront.matrix.field import Field
from wavefront.matrix.task import Task
from wavefront.matrix.tiled import TiledMatrix
from wavefront.memory import require_memory
from wavefront.parallel.figures import totals
from wavefront.parallel.team import Team
from wavefront.parallel.vector import Vector
from wavefront.schedule.graph import BlockGraph
from wavefront.schedule.schedule import make_schedule
from wavefront.settings import Distribution

_DEFAULT = Distribution()


class Engine:
    def __init__(
        self, team: Team, rates: TiledMatrix, distribution: Distribution = _DEFAULT
    ) -> None:
        self.team, self.layout, self.distribution = team, rates.layout, distribution
        self.schedule = make_schedule(BlockGraph.of(rates), 1, distribution.colouring)
        self._every = np.arange(self.layout.blocks)
        self._reversed = self.schedule.reversed()
        self._values: dict[int, Floats] = {}
        self._count = 0

    @cached_property
    def ones(self) -> Field:
        return Field.constant(self.layout, 1.0)

    def require(self, vectors: int) -> None:
        require_memory(8 * vectors * self.layout.states, "the solve")

    def allocate(self) -> Vector:
        self.require(1)
        self._count += 1
        values = self._values[self._count] = np.empty(self.layout.states)
        return Vector(self, self._count, values.ctypes.data + 8 * self.layout.block_start[:-1])

    def vector(self, values: Field | float = 0.0) -> Vector:
        vector = self.allocate()
        vector.fill(values)
        return vector

    def release(self, vector: Vector) -> None:
        del self._values[vector.number]

    def read(self, vector: Vector, indices: Ints | range) -> Floats:
        values = self._values[vector.number]
        return values.copy() if isinstance(indices, range) else values[indices]

    def write(self, vector: Vector, indices: Ints | range, values: Floats) -> None:
        self._values[vector.number][slice(None) if isinstance(indices, range) else indices] = values

    def by_block(self, task: Task) -> Floats:
        figures = np.zeros((self.layout.blocks, task.sums + task.maxima))
        task.run(self._every, figures)
        return figures

    def each(self, task: Task) -> Floats:
        return totals(self.by_block(task)[None], self._every, task.sums)[0]

    def product(self, task: Any) -> Floats:
        return self.each(task)

    def sweep(self, task: Any, count: int = 1) -> Floats:
        schedule = self._reversed if task.backward else self.schedule
        figures = np.zeros((count, self.layout.blocks, task.sums + task.maxima))
        for sweep in range(count):
            task.run(schedule.sequence, figures[sweep])
        return totals(figures, schedule.position, task.sums)

    def once(self, action: Callable[[], object]) -> None:
        action()

    def checkpoint(self) -> None:
        """Mark a safe point."""

    def close(self) -> None:
        """Free all vectors."""
