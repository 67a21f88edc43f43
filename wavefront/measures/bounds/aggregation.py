"""Multilevel aggregation as a preconditioner for the bias."""

from __future__ import annotations

import math
from typing import Self

from wavefront.kernels.sweep.tasks import Affine, Sweep, System
from wavefront.matrix.space import StateSpace
from wavefront.measures.bounds.deflation import Deflation
from wavefront.measures.bounds.region import Budget, Region
from wavefront.measures.likeliest import largest_entry
from wavefront.parallel.engine import Vector
from wavefront.solvers.multilevel.hierarchy import SCATTER, Hierarchy, level_vectors

_MOST = 8  # rounds that improve the weights
_LEAST_SCATTER, _SHARPENING = 1e-150, 3  # and the rounds in which the tails drain
_SMOOTHING = 2  # sweeps of the fine level, after the correction
_SHALLOWEST, _DEEPEST, _SPARE_ENTRIES = 8, 16, 2_000_000  # steps of GMRES; room for more than 8


def multilevel_vectors(space: StateSpace) -> int:
    """Return the room that GMRES with this preconditioner takes, in vectors."""
    states = space.layout.states
    return _depth(states) + 5 + level_vectors(states, space.transitions)


def _depth(states: int) -> int:
    return min(_SHALLOWEST + _SPARE_ENTRIES // states, _DEEPEST)


class MultilevelPreconditioner:
    """A `Preconditioner` that runs one V-cycle. Its h is 0 where the chain starts or mostly is."""

    poor = 0.25

    def __init__(self, region: Region) -> None:
        analysis, space = region.analysis, region.analysis.space
        self._region, self._engine = region, analysis.engine
        system = System(analysis.inflow, analysis.exit_rates, region.mask)
        self._levels = Hierarchy(self._engine, space, system, analysis.outflow, region.states)
        self.depth = _depth(space.layout.states)
        self._engine.require(multilevel_vectors(space))
        self._weights = self._engine.vector()
        self._wanted, self._done = 1, 0  # rounds on the weights
        self._origin: int | Vector = region.entrance if region.start is None else region.start
        self._scatter = SCATTER
        self.deflation = Deflation(self.depth // 4)
        self._lumped = self._frozen = False  # a resumed run makes the levels again
        self._cycle = self._owed = 0.0  # sweeps

    def charging(self, budget: Budget) -> Self:
        """Book the sweeps from now on to this proof. Several may share the levels."""
        self._budget, budget.multilevel = budget, True
        return self

    def begin(self, reward: Vector, out: Vector) -> bool:
        if self._done < self._wanted and not self._prepare():
            return False
        if affordable := self._pay(self._cycle - 1):  # there is no product
            self._smooth(out, self._correct(reward, out), reward)
        return affordable

    def afford(self) -> bool:
        return self._pay(self._cycle)

    def apply(self, h: Vector, out: Vector) -> None:
        """This is a cycle for no reward, from the guess -h."""
        self._engine.product(Affine(self._region.system(), h, out, scale=-1.0))
        gain = self._correct(out, out)
        out.combine((1.0, out), (-1.0, h))
        self._smooth(out, gain, None)

    def end(self) -> None:
        """Nothing is kept for one cycle of GMRES alone."""

    def strengthen(self) -> bool:
        more = self._wanted < _MOST
        self._wanted *= 2 if more else 1
        return more

    def sharpen(self) -> bool:
        """Scatter far less from now on, unless that is so already.

        Scattered mass puts the first guess of a tiny gain far too high, and its rounding stays.
        """
        blunt, self._scatter = self._scatter == SCATTER, _LEAST_SCATTER
        self._wanted += _SHARPENING * blunt
        return blunt

    def close(self) -> None:
        self.deflation.clear()
        self._levels.close()
        self._weights.free()

    def _prepare(self) -> bool:
        """Improve the weights, and make their levels."""
        levels, weights = self._levels, self._weights
        self.deflation.clear()
        while self._done < self._wanted:
            self._frozen, self._done = False, self._done + 1
            if not self._pay(levels.once(self._weigh, "weights")[1]):
                return False
            self._engine.checkpoint()
        if self._region.start is None:
            self._origin = largest_entry(weights)
        coarse, setup = levels.once(self._freeze, "levels")
        self._cycle = 1 + _SMOOTHING + coarse
        return self._pay(setup)

    def _weigh(self) -> None:
        if self._done == 1:
            self._guess(self._weights)
        else:
            with self._start() as start:
                self._levels.weigh(self._weights, start, self._scatter)

    def _guess(self, weights: Vector) -> None:
        """Find the first weights. A cycle is dear, and one mostly does, as do its finest lumps."""
        with self._start() as start:
            self._levels.weigh(weights, start, most=1)
        self._lumped = True

    def _start(self) -> Vector:
        start = self._engine.vector()
        if isinstance(self._origin, Vector):
            start.combine((1.0, self._origin))
            start.multiply(self._region.indicator)
            start.scale(1 / start.sum())
        else:
            start.set([self._origin], 1.0)
        return start

    def _freeze(self) -> float:
        """Make the levels if need be, and return their sweeps in a cycle."""
        if not self._frozen:
            if (first := self._done == 1) and not self._lumped:
                with self._levels.uncounted(), self._engine.vector() as weights:
                    self._guess(weights)
            with self._start() as start:
                self._levels.freeze(self._weights, start, again=first)
        self._frozen = True
        return self._levels.cycle_sweeps

    def _correct(self, residual: Vector, out: Vector) -> float:
        def correct() -> float:
            self._freeze()
            return self._levels.correct(residual, out)

        return self._levels.once(correct, "correction")[0]

    def _smooth(self, h: Vector, gain: float, reward: Vector | None) -> None:
        engine, region = self._engine, self._region
        system = region.system(engine.ones * -gain, reward)
        engine.smooth(Sweep(system, h), _SMOOTHING)
        if isinstance(origin := self._origin, Vector):
            level = origin.dot(h) / origin.dot(region.indicator)
        else:
            level = float(h.get([origin])[0])
        h.add(region.indicator * -level)

    def _pay(self, sweeps: float) -> bool:
        booked, self._owed = math.ceil(self._owed), self._owed + sweeps
        return self._budget.take(math.ceil(self._owed) - booked)
