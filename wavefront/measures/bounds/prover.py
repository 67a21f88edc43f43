"""Bounds on the measures of a chain, put together from those that Poisson's equation gives."""

from __future__ import annotations

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from functools import cache, partial, reduce
from operator import and_

import numpy as np

from wavefront.matrix.field import Field
from wavefront.matrix.space import StateSet, transitions_from
from wavefront.measures import graph
from wavefront.measures.analysis import Analysis
from wavefront.measures.bounds.aggregation import MultilevelPreconditioner
from wavefront.measures.bounds.elimination import StagedSolver, eliminations
from wavefront.measures.bounds.interval import EPSILON, NONNEGATIVE, ONE, Interval
from wavefront.measures.bounds.krylov import KrylovSolver, SweepPreconditioner
from wavefront.measures.bounds.lyapunov import RARE, Lyapunov
from wavefront.measures.bounds.poisson_equation import (
    BiasSolver,
    GainBounds,
    IntervalReward,
    bound_gain,
)
from wavefront.measures.bounds.region import Budget, Region
from wavefront.measures.bounds.relaxation import RelaxationSolver
from wavefront.measures.elimination import DirectSolver, direct_solver, watching
from wavefront.measures.estimate import Estimate
from wavefront.measures.stages import find_stages
from wavefront.parallel.engine import Vector
from wavefront.solvers import policy
from wavefront.solvers.direct import gth

_SMALL = 2000  # so many states are eliminated without a second thought
_TRIAL = 100  # sweeps, after which a poor cycle of GMRES gives way to aggregation
_PATIENCE = 600  # sweeps before elimination is considered
_CALL = 200_000  # the overhead of a sweep, in transitions
_WORK = 1e11  # multiply-adds; the limit of such an elimination


@dataclass(frozen=True, eq=False)
class Prover:
    """A prover of bounds, which are always true, and within a relative `tol` if all goes well."""

    analysis: Analysis
    budget: Budget
    plain: Estimate  # of the solve without bounds, whose way is tried first
    may_eliminate: bool

    def long_run(self, reward: Field, tol: float) -> Interval:
        """Bound the long-run mean of the reward."""
        analysis, space, bottom = self.analysis, self.analysis.space, self.analysis.bottom
        regions = [Region(analysis, states) for states in bottom.separate]
        if bottom.single:
            return self._rates(regions[0], reward, tol, bool(self.plain.relaxation))[0]
        if not bottom.transient:
            return Interval.around(reward.at(np.array([space.initial]))[0], 8 * EPSILON)

        # Entering a bottom component earns its long-run rate, which is known to within a radius.
        payoffs = reward * bottom.deadlocks.indicator()
        radii = analysis.engine.ones * 0.0
        for batch in bottom.batches:
            regions.append(Region(analysis, batch, parts=graph.components(space, batch)[1]))
        for region in regions:
            rates = self._rates(region, reward, tol / 8)
            middle = np.array([rate.middle for rate in rates])
            radius = np.array([rate.radius for rate in rates])
            payoffs, radii = payoffs + region.field(middle), radii + region.field(radius)
        region = Region(analysis, bottom.transient, space.initial)
        total = self._total(
            region, partial(IntervalReward.on_entering, analysis, payoffs, radii), tol
        )
        return total & Interval(*reward.extremes()) * Interval.around(1, 8 * EPSILON)

    def earned(self, states: StateSet, reward: Field | None, tol: float) -> Interval:
        """Bound the reward, or the time, until the transient `states` are left."""
        region = Region(self.analysis, states, self.analysis.space.initial)
        if reward is None:
            return self._total(region, None, tol)
        total = self._total(region, partial(IntervalReward.of, self.analysis, reward), tol)
        return total & NONNEGATIVE if reward.extremes()[0] >= 0 else total

    def entering(
        self, states: StateSet, target: StateSet, start: int | Vector, tol: float
    ) -> Interval:
        """Bound the chance of starting in the transient `states` and leaving them for `target`."""
        reward = partial(IntervalReward.on_entering, self.analysis, target.indicator())
        return self._total(Region(self.analysis, states, start), reward, tol) & NONNEGATIVE

    def _rates(
        self, region: Region, field: Field, tol: float, relax: bool = False
    ) -> list[Interval]:
        """Bound the long-run rate in each part."""
        found, plain = [], self.plain
        low, high = field.extremes()
        rare = region.parts is None and not (
            plain.converged and abs(plain.value) * RARE > high - low
        )
        with closing(self.bias_solvers(region, relax)) as solvers:
            for solver in solvers:
                with IntervalReward.of(self.analysis, field) as reward:
                    found += self._gain(region, reward, solver, tol, rare)
                rates = [reduce(and_, each) for each in zip(*(f.rates for f in found), strict=True)]
                if field.extremes()[0] >= 0:
                    rates = [rate & NONNEGATIVE for rate in rates]
                if all(rate.relative_width <= tol for rate in rates):
                    break
        return rates

    def _total(
        self, region: Region, make: Callable[[], IntervalReward] | None, tol: float
    ) -> Interval:
        """Bound a reward until the region is left; with none, the time."""
        total, share = Interval(), tol / 4 if make else tol * 0.9
        with closing(self.bias_solvers(region)) as solvers:
            for solver in solvers:
                time = self._time(region, solver, share)
                if make is None:
                    total &= time
                else:
                    with make() as reward:
                        found = self._gain(region, reward, solver, share)
                    for offset, (rate,) in found:
                        total &= offset + rate * time
                if total.relative_width <= tol:
                    break
        return total

    def _time(self, region: Region, solver: BiasSolver, tol: float) -> Interval:
        """Leaving earns 1 in all. So the time is 1 over the gain of the rate of leaving."""
        analysis, time, mass = self.analysis, NONNEGATIVE, ONE
        if isinstance(region.start, Vector):
            with analysis.engine.vector(region.indicator) as inside:
                mass = region.at_start(inside)
        outside = analysis.space.everything - region.states
        with IntervalReward.on_entering(analysis, outside.indicator()) as leaving:
            for offset, (rate,) in self._gain(region, leaving, solver, tol):
                if rate.low > 0:
                    time &= (mass - offset) / rate
                elif (mass - offset).low > 0:
                    time &= (mass - offset) / (rate & NONNEGATIVE)
        return time

    def _gain(
        self,
        region: Region,
        reward: IntervalReward,
        solver: BiasSolver,
        tol: float,
        rare: bool = True,
    ) -> list[GainBounds]:
        """Unless the gain may be `rare`, spare the vector that would help with that."""
        with Lyapunov(region) as lyapunov:
            return bound_gain(region, reward, solver, tol, self.budget, lyapunov if rare else None)

    def bias_solvers(
        self, region: Region, relax: bool = False
    ) -> Generator[BiasSolver, None, None]:
        """Yield one or more solvers for the bias, the most promising first."""
        analysis, budget, start = self.analysis, self.budget, self.budget.spent
        transitions = transitions_from(analysis.space, region.states.size)
        small = region.states.size <= _SMALL and self.may_eliminate
        first = small or self.plain.method == "direct" or region.parts is not None
        whole = region.parts is None and budget.limit > _TRIAL  # which aggregation needs

        @cache
        def listed() -> DirectSolver | None:
            if transitions > (gth.MAX_TRANSITIONS if first else policy.MOST_ELIMINATED):
                return None
            limits = (gth.MAX_WORK, gth.MAX_BYTES) if first else (_WORK, policy.MOST_FACTOR_BYTES)
            watch = watching(analysis, budget.monitor, budget.spent)
            return direct_solver(analysis, region.indices, (), *limits, watch)

        def eliminate_now(poor: bool) -> bool:
            """Once the sweeps have cost as much as the eliminations would."""
            spent = budget.spent - start
            found = listed() if self.may_eliminate and spent > _PATIENCE else None
            return bool(found and found.plan and found.plan.work < spent * (transitions + _CALL))

        def aggregate_now(poor: bool) -> bool:
            return (whole and poor and budget.spent - start > _TRIAL) or eliminate_now(poor)

        large = transitions > policy.AT_ONCE_TRANSITIONS
        if large and region.start is not None and (first or self.may_eliminate):
            watch = watching(analysis, budget.monitor, budget.spent)
            if stages := find_stages(analysis, region.states, False, watch):
                yield StagedSolver(region, stages, budget)
        if not (first and listed()):
            quick = self.plain.converged and transitions > policy.ALWAYS_LUMPED
            if relax or (quick and not policy.is_stiff(analysis.space)) or not whole:
                krylov = KrylovSolver(SweepPreconditioner(region, budget), aggregate_now)
                sweeps = RelaxationSolver(region, budget, self.plain, krylov, not whole)
                yield sweeps if relax else krylov
            if whole:
                make = partial(MultilevelPreconditioner, region)
                with analysis.sharing():
                    cycle = analysis.shared(region.states, region.start, make)
                    yield KrylovSolver(cycle.charging(budget), eliminate_now)
                    if not budget.exhausted and cycle.sharpen():
                        yield KrylovSolver(cycle, eliminate_now)
        if (first or (self.may_eliminate and not budget.exhausted)) and (found := listed()):
            yield from eliminations(region, found)
