"""Multilevel aggregation as a preconditioner for the bias. The first rank lists the region.

A transient region is closed by one more state, which stands for all that is outside and restarts
the chain. Its h is 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from wavefront.measures.analysis import start_masses
from wavefront.measures.bounds.region import Budget, Region
from wavefront.parallel.engine import Vector
from wavefront.solvers.aggregation.chain import ListedChain
from wavefront.solvers.aggregation.chain_kernels import add_drift
from wavefront.solvers.aggregation.hierarchy import Level
from wavefront.solvers.aggregation.multilevel import FLOOR, balance
from wavefront.util.arrays import Floats

_FIRST, _MOST = 3, 96  # cycles that find the masses
_BALANCE_SWEEPS = 10  # about what one of them costs: four sweeps and a lumping on each level
# The masses are those of a chain that lands in a random state with this probability at each jump.
# So none underflows, and each tail drains as it should: a flat one makes false coarse traps.
_SCATTER = 1e-12


class MultilevelPreconditioner:
    """A `Preconditioner` that runs one multilevel cycle."""

    def __init__(self, region: Region, budget: Budget) -> None:
        self._region, self._budget, self._engine = region, budget, region.analysis.engine
        self._cycles, self._paid = _FIRST, 0
        self._sweeps = self._work = 0.0  # of one cycle, and of all, by their share of transitions
        self._mass, self._done = np.zeros(0), 0
        self._level: Level | None = None  # not journalled, since it follows from `_cycles`

    def begin(self, spare: Vector, reward: Vector, out: Vector) -> bool:
        if not self._budget.take(_BALANCE_SWEEPS * (self._cycles - self._paid)):
            return False
        self._paid = self._cycles
        self._sweeps = self._once(lambda level: 1 + level.work / max(len(self._chain.rate), 1))

        def run(level: Level) -> None:
            values = self._read(reward)
            # The outside state's reward is free. At the mean, it leaves a constant reward so.
            size = self._region.states.size
            values[size:] = np.average(values[:size], weights=self._mass[:size])
            self._write(out, level.cycle(values))

        if affordable := self.afford():
            self._once(run)
        return affordable

    def afford(self) -> bool:
        booked, self._work = math.ceil(self._work), self._work + self._sweeps
        return self._budget.take(math.ceil(self._work) - booked)

    def apply(self, spare: Vector, h: Vector, out: Vector) -> None:
        def run(level: Level) -> None:
            drift = np.zeros(self._chain.size)
            add_drift(self._chain.entries, -self._read(h), drift)
            self._write(out, level.cycle(drift))

        self._once(run)

    def strengthen(self) -> bool:
        more = self._cycles < _MOST
        self._cycles *= 2 if more else 1
        return more

    @cached_property
    def _chain(self) -> ListedChain:
        region, analysis = self._region, self._region.analysis
        space, indices, start = analysis.space, region.indices, region.start
        if start is None:
            return ListedChain.of_states(space, indices, np.zeros(len(indices)))
        leak = analysis.rate_into(space.everything - region.states).at(indices)
        return ListedChain.of_states(space, indices, leak).restarting(start_masses(start, indices))

    def _once(self, action: Callable[[Level], float | None]) -> float:
        def run() -> float:
            with np.errstate(all="ignore"):
                return action(self._levels()) or 0.0

        return self._engine.once(run, "aggregation", self._cycles)

    def _levels(self) -> Level:
        if self._level is None or self._done < self._cycles:
            chain, self._level = self._chain, None
            mass = self._mass if self._done else np.full(chain.size, 1 / chain.size)
            scattering = replace(chain, leak=_SCATTER * chain.exit_rate)
            for _ in range(self._done, self._cycles):
                landing = np.full(chain.size, (mass * scattering.leak).mean())
                mass = balance(scattering, mass, landing).mass
                mass = np.fmax(mass / mass.sum(), FLOOR)
            self._mass, self._done, self._level = mass, self._cycles, Level(chain, mass)
        return self._level

    def _read(self, x: Vector) -> Floats:
        values = np.zeros(self._chain.size)
        every = x.to_numpy()
        values[: self._region.states.size] = every[self._region.indices]
        return values

    def _write(self, x: Vector, h: Floats) -> None:
        """A constant is free: in a bottom component, h is 0 where the chain mostly is."""
        region = self._region
        zero = h[np.argmax(self._mass) if region.start is None else -1]
        every = np.zeros(x.layout.states)
        every[region.indices] = h[: region.states.size] - zero
        x.load(every)
