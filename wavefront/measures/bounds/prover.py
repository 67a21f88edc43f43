"""Bounds on the measures of a chain, put together from levelled rewards."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial, reduce
from operator import and_

import numpy as np

from wavefront.matrix.field import Field
from wavefront.matrix.space import StateSet
from wavefront.measures import graph
from wavefront.measures.analysis import Analysis
from wavefront.measures.bounds.elimination import eliminations
from wavefront.measures.bounds.interval import EPSILON, NONNEGATIVE, ONE, Interval
from wavefront.measures.bounds.krylov import Krylov
from wavefront.measures.bounds.levelling import Leveller, Reward, level
from wavefront.measures.bounds.region import Budget, Region
from wavefront.measures.elimination import Listing, listing, transitions_from
from wavefront.parallel.vector import Vector
from wavefront.solvers import direct

_SMALL = 2000  # so many states are eliminated without a second thought
_PATIENCE = 600  # sweeps before elimination is considered
_TRANSITIONS, _WORK, _BYTES = 10_000_000, 1e11, 2e9  # the limits of such an elimination


class Prover:
    """Bounds are true whatever happens, and at most `tol` apart relatively if all goes well."""

    def __init__(
        self, analysis: Analysis, budget: Budget, eliminated: bool, may_eliminate: bool
    ) -> None:
        """`eliminated`: the plain solve did so, and it will be the quickest way here too."""
        self.analysis, self.budget = analysis, budget
        self.eliminated, self.may_eliminate = eliminated, may_eliminate

    def long_run(self, reward: Field, tol: float) -> Interval:
        analysis, space, bottom = self.analysis, self.analysis.space, self.analysis.bottom
        regions = [Region(analysis, states) for states in bottom.separate]
        if not bottom.transient and regions:
            return self._rates(regions[0], reward, tol)[0]
        if not bottom.transient:
            return Interval.around(reward.at(np.array([space.initial]))[0], 8 * EPSILON)

        # Entering a bottom component earns its long-run rate, which is known to within a doubt.
        prizes = reward * bottom.deadlocks.indicator()
        doubts = analysis.engine.ones * 0.0
        for batch in bottom.batches:
            indices, part = graph.components(space, batch)
            parts = np.split(indices[part.argsort(kind="stable")], np.bincount(part).cumsum()[:-1])
            regions.append(Region(analysis, batch, parts=parts))
        for region in regions:
            rates = self._rates(region, reward, tol / 8)
            middle = np.array([rate.middle for rate in rates])
            doubt = np.array([rate.width and _radius(rate) for rate in rates])
            prizes, doubts = prizes + _spread(region, middle), doubts + _spread(region, doubt)
        region = Region(analysis, bottom.transient, space.initial)
        total = self._total(region, partial(Reward.on_entering, analysis, prizes, doubts), tol)
        return total & Interval(*reward.extremes()) * Interval.around(1, 8 * EPSILON)

    def earned(self, states: StateSet, reward: Field | None, tol: float) -> Interval:
        """Bound the reward, or the time, until the transient `states` are left."""
        region = Region(self.analysis, states, self.analysis.space.initial)
        if reward is None:
            return self._total(region, None, tol)
        total = self._total(region, partial(Reward.of, self.analysis, reward), tol)
        return total & NONNEGATIVE if reward.extremes()[0] >= 0 else total

    def entering(
        self, states: StateSet, target: StateSet, start: int | Vector, tol: float
    ) -> Interval:
        """Bound the chance of starting in the transient `states` and leaving them for `target`."""
        reward = partial(Reward.on_entering, self.analysis, target.indicator())
        return self._total(Region(self.analysis, states, start), reward, tol) & NONNEGATIVE

    def _rates(self, region: Region, field: Field, tol: float) -> list[Interval]:
        """Bound the long-run rate in each part."""
        found = []
        for leveller in self._levellers(region):
            with Reward.of(self.analysis, field) as reward:
                found += level(region, reward, leveller, tol, self.budget)
            rates = [reduce(and_, each) for each in zip(*(f.rates for f in found), strict=True)]
            if field.extremes()[0] >= 0:
                rates = [rate & NONNEGATIVE for rate in rates]
            if all(rate.relative_width <= tol for rate in rates):
                break
        return rates

    def _total(self, region: Region, make: Callable[[], Reward] | None, tol: float) -> Interval:
        """Bound a reward until the region is left; with none, the time."""
        total, share = Interval(), tol / 4 if make else tol * 0.9
        for leveller in self._levellers(region):
            time = self._time(region, leveller, share)
            if make is None:
                total &= time
            else:
                with make() as reward:
                    for offset, (rate,) in level(region, reward, leveller, share, self.budget):
                        total &= offset + rate * time
            if total.relative_width <= tol:
                break
        return total

    def _time(self, region: Region, leveller: Leveller, tol: float) -> Interval:
        """Leaving earns 1 in all. So the time is 1 over the levelled rate of leaving."""
        analysis, time, mass = self.analysis, NONNEGATIVE, ONE
        if isinstance(region.start, Vector):
            with analysis.engine.vector(region.indicator) as inside:
                mass = region.at_start(inside)
        outside = analysis.space.everything - region.states
        with Reward.on_entering(analysis, outside.indicator()) as leaving:
            for offset, (rate,) in level(region, leaving, leveller, tol, self.budget):
                if rate.low > 0:
                    time &= (mass - offset) / rate
                elif (mass - offset).low > 0:
                    time &= (mass - offset) / (rate & NONNEGATIVE)
        return time

    def _levellers(self, region: Region) -> Iterator[Leveller]:
        """Yield one or more ways to level, the most promising first."""
        small = region.states.size <= _SMALL and self.may_eliminate
        first = small or self.eliminated or region.parts is not None

        @cache
        def listed() -> Listing | None:
            transitions = transitions_from(self.analysis, region.states.size)
            if transitions > (direct.MAX_TRANSITIONS if first else _TRANSITIONS):
                return None
            limits = (direct.MAX_WORK, direct.MAX_BYTES) if first else (_WORK, _BYTES)
            return listing(self.analysis, region.indices, (), *limits)

        def give_up() -> bool:
            return self.may_eliminate and self.budget.spent > patience and bool(listed())

        patience = self.budget.spent + _PATIENCE
        if not (first and listed()):
            yield Krylov(region, self.budget, give_up)
        if (first or self.may_eliminate) and (found := listed()):
            yield from eliminations(region, found)


def _radius(rate: Interval) -> float:
    distance = rate - Interval.around(rate.middle)
    return max(-distance.low, distance.high)


def _spread(region: Region, by_part: np.ndarray) -> Field:
    """Return the field with one value in each part of the region."""
    if region.parts is None:
        return region.indicator * float(by_part[0])
    return Field.from_entries(region.analysis.space.layout, region.indices, by_part[region.part_of])
