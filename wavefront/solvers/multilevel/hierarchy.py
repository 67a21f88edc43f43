"""The coarse levels of a tiled chain, as the first rank commands them.

A checkpoint holds none of this. So each call belongs within `Hierarchy.once`, and levels that are
to outlast a safe point must follow from live vectors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np

from wavefront.kernels.lumping_tasks import Rescale
from wavefront.kernels.operator import Operator
from wavefront.kernels.sweep.tasks import Sweep, System
from wavefront.matrix.field import product
from wavefront.matrix.space import StateSet, StateSpace
from wavefront.parallel.engine import Engine, Vector
from wavefront.parallel.mpi.peers import Peers
from wavefront.parallel.transfer import Placement
from wavefront.parallel.worker import Worker
from wavefront.solvers.multilevel import cycles
from wavefront.solvers.multilevel.chains import TiledChain
from wavefront.solvers.multilevel.coarsest import FLOOR, Warnings
from wavefront.solvers.multilevel.domains import Coupling
from wavefront.util.pages import trim_heap

# For weights, the chain lands in a random state with this probability at each jump. So no mass
# underflows, each tail drains as it should, and a trap gets at least its due.
SCATTER = 1e-12
# Cycles that find weights, with the same lumps. They go on while the leak changes by this factor.
_CYCLES, _MOST_CYCLES, _SETTLED = 3, 9, 1.5
_SMOOTHING = 2  # sweeps after a correction, and twice as many before the first

_keys = count()


def level_vectors(states: int, transitions: float) -> int:
    """Estimate the room that the coarse levels take, in vectors, if a lump has eight states."""
    return round(3 + transitions / states / 2)


class Hierarchy:
    """The coarse levels of the active states of a system x Q. `sweeps` counts the work on them."""

    def __init__(
        self, engine: Engine, space: StateSpace, system: System, outflow: Operator, states: StateSet
    ) -> None:
        self._engine, self._system, self._key = engine, system, next(_keys)
        self._active = system.active or engine.ones
        entries = engine.schedule.graph.entries
        self._chain = Coupling.of(space.rates, entries), outflow, system.operator
        self._transitions = max(float(entries.sum()), 1.0)
        self._leak = system.active and product(space.rates, (space.everything - states).indicator())
        self.sweeps = self.cycle_sweeps = 0.0

    def weigh(
        self, mass: Vector, start: Vector, scatter: float = SCATTER, most: int = _MOST_CYCLES
    ) -> None:
        """Bring `mass` near enough to the time in each state to weight the lumps. 0 is no guess.

        What leaks comes back in proportion to `start`. `most` limits the cycles.
        """
        engine, system = self._engine, self._system
        if fresh := not mass.norm1():
            mass.fill(self._active)
            mass.divide(system.diagonal)
        with engine.allocate() as source:
            scattering = System(system.operator, system.diagonal, system.active, None, source)
            before = 0.0
            for cycle in range(most):
                mass.scale(1 / mass.sum())
                source.fill(self._active)
                landing = scatter * mass.dot(system.diagonal) / source.sum()
                back = mass.dot(self._leak) / (start.sum() or 1.0) if self._leak else 0.0
                if cycle >= _CYCLES and back <= _SETTLED * before and before <= _SETTLED * back:
                    break
                before = back
                source.combine((landing, source), (back, start))
                if fresh and not cycle:
                    self._smooth(scattering, mass, 2 * _SMOOTHING)
                self.balance(mass, source, cycle > 0, scatter, thorough=True)
                self._smooth(scattering, mass, _SMOOTHING)
        mass.scale(1 / mass.sum())
        self.floor(mass)

    def balance(
        self,
        mass: Vector,
        source: Vector,
        again: bool,
        scatter: float = 0.0,
        thorough: bool = False,
    ) -> Warnings:
        """Correct the masses x of x Q + source = 0; `again` by the lumps of the last such call."""
        self.floor(mass)
        warnings, work = self._run(
            _balance, self._chain, mass.number, source.number, scatter, again, thorough
        )
        self.sweeps += work / self._transitions
        return warnings

    def freeze(self, mass: Vector, start: Vector | None, again: bool = False) -> None:
        """Make the levels of `cycles.Correction`. The masses must stay as they are.

        `again` keeps the finest lumps of the last `balance`.
        """
        setup, work = self._run(_freeze, self._chain, mass.number, start and start.number, again)
        self.sweeps += setup / self._transitions
        self.cycle_sweeps = work / self._transitions

    def correct(self, residual: Vector, out: Vector) -> float:
        """Put the frozen levels' correction into `out`, and return that of g."""
        self.sweeps += self.cycle_sweeps
        return self._run(_correct, residual.number, out.number)

    def source(self) -> Vector:
        """Return the system's constant and forcing as one new vector."""
        source, forcing = self._engine.vector(self._system.constant or 0.0), self._system.forcing
        if isinstance(forcing, Vector):
            source.combine((1.0, source), (1.0, forcing))
        return source

    def once(self, action: Callable[[], Any], *question: object) -> tuple[Any, float]:
        """Like `Engine.once`, and also return the sweeps that the action took."""

        def run() -> tuple[Any, float]:
            self.sweeps = 0.0
            return action(), self.sweeps

        result, sweeps = self._engine.once(run, "multilevel", *question)
        return result, sweeps

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Leave out work that only a resumed run does, since its result must be the same."""
        before = self.sweeps
        yield
        self.sweeps = before

    def _smooth(self, system: System, x: Vector, sweeps: int) -> None:
        self._engine.smooth(Sweep(system, x), sweeps)
        self.sweeps += sweeps

    def floor(self, mass: Vector) -> None:
        """Make the masses positive in the active states, and 0 elsewhere."""
        self._engine.each(Rescale(mass, self._engine.ones, self._active, FLOOR))

    def close(self) -> None:
        self._engine.workers.command(Worker.apply, _forget, self._key)

    def _run(self, action: Callable[..., Any], *arguments: Any) -> Any:
        return self._engine.workers.collective(action, self._key, *arguments)


# What each rank does. Vectors go by their numbers.

_Parts = tuple[Coupling, Operator, Operator]


def _tiled(worker: Worker, peers: Peers, parts: _Parts, x: int, scatter: float) -> TiledChain:
    size = worker.layout.block_size.astype(np.int64)
    placement = Placement(peers, size, worker.owner, worker.vectors[x].offset)
    return TiledChain(placement, *parts, scatter)


def _balance(
    worker: Worker,
    peers: Peers,
    key: int,
    parts: _Parts,
    mass: int,
    source: int,
    scatter: float,
    again: bool,
    thorough: bool,
) -> tuple[Warnings, float]:
    if not again:
        worker.kept[key] = []
    values = worker.vectors[mass].values, worker.vectors[source].values
    chain = _tiled(worker, peers, parts, mass, scatter)
    return cycles.balance(chain, *values, worker.kept[key], thorough)


def _freeze(
    worker: Worker, peers: Peers, key: int, parts: _Parts, mass: int, start: int | None, again: bool
) -> tuple[float, float]:
    lumping = worker.kept[key][0] if again else None
    _forget(worker, key)
    chain, values = _tiled(worker, peers, parts, mass, 0.0), worker.vectors[mass].values
    entered = None if start is None else worker.vectors[start].values
    correction = worker.kept[key] = cycles.Correction(chain, values, entered, lumping)
    trim_heap()  # before the vectors of the solve are allocated
    return correction.setup, correction.work


def _correct(worker: Worker, peers: Peers, key: int, residual: int, out: int) -> float:
    return worker.kept[key].solve(worker.vectors[residual].values, worker.vectors[out].values)


def _forget(worker: Worker, key: int) -> None:
    worker.kept.pop(key, None)
