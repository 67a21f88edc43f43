"""The method as its callers see it: curves, distributions, and the values from every state."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from wavefront.errors import TooLargeError
from wavefront.matrix.field import Field
from wavefront.measures.analysis import Subchain
from wavefront.measures.bounds.interval import EPSILON, NONNEGATIVE, ZERO, Interval
from wavefront.measures.transient.krylov.basis import mix
from wavefront.measures.transient.krylov.effort import (
    METHOD,
    NO_ROOM,
    ROUNDING,
    VECTORS,
    Effort,
    GivenUp,
)
from wavefront.measures.transient.krylov.entries import drop_signs, invert
from wavefront.measures.transient.krylov.goals import Weighing
from wavefront.measures.transient.krylov.importance import RewardBounder
from wavefront.measures.transient.krylov.march import Goal, March
from wavefront.measures.transient.krylov.resolvent import Norm
from wavefront.measures.transient.problem import (
    UNDERFLOW,
    Curve,
    Distribution,
    Point,
    Use,
    starting,
)
from wavefront.parallel.engine import Vector
from wavefront.util.arrays import Floats
from wavefront.util.units import counted

_TRIES = 3
_MOST_SHARP, _LEAST_SHARP = 10_000, 1e-20  # sweeps; and the least probability that is accurate
_TINY = 1e-300


class Krylov:
    """The transient method for stiff chains. Once it has given up, `failure` says why."""

    def __init__(self, chain: Subchain, tol: float, effort: Effort) -> None:
        self.chain, self.tol, self.effort = chain, tol, effort
        self.engine = chain.analysis.engine
        self.failure = "" if effort.vectors else NO_ROOM

    @property
    def note(self) -> str:
        if self.failure:
            return f"krylov gave up after {counted(self.effort.sweeps, 'sweep')}: {self.failure}"
        short = self.effort.vectors < VECTORS[0]
        return f"in {self.effort.vectors} vectors, for want of memory" if short else ""

    def give_up(self) -> None:
        """Record that its distributions were too rough, unless it has given up already."""
        self.failure = self.failure or ROUNDING

    def trace(self, curve: Curve) -> list[Point]:
        """Return the curve's range at each of its times; too wide a range if it gave up."""
        ranges = dict.fromkeys(curve.times, NONNEGATIVE)
        tol = self.tol / 2 if curve.start else self.tol  # which has an error of its own

        def point(time: float) -> Point:
            found = Point(curve.offset_at(time) + ranges[time], METHOD, self.effort.sweeps)
            return found if self.failure and found.settled(tol) else found._replace(note=self.note)

        with self._trying():
            tries, pending = 0, list(ranges)
            while pending and not self.failure:
                last, before = pending[-1], ranges[pending[-1]].width
                self._trace(replace(curve, times=pending), ranges, tol / 2 / 8**tries, tries > 0)
                pending = [time for time in pending if not point(time).settled(tol)]
                # Early times that are left over get weights of their own.
                tries = tries + 1 if last in pending else 0
                if tries == _TRIES or (tries and ranges[last].width > before / 3):
                    raise GivenUp(ROUNDING)
        return [point(time) for time in curve.times]

    def distributions(
        self, times: Sequence[float], use: Use | None = None, sizes: Sequence[float] | None = None
    ) -> Iterator[Distribution]:
        """Yield the distribution at each ascending time, until it gives up.

        The mass that each misses is weighted by its `use`, whose `sizes` a first try may tell.
        """
        if self.failure:
            return
        with (
            self._trying(),
            starting(self.chain) as x,
            self.engine.vector(self.chain.indicator) as g,
        ):
            if use:
                curve = Curve(self.chain, None, use.values, False, times, ceiling=1.0)
                weighing = Weighing(curve, x, g, self.effort, use.lag)
                norm, goal = weighing.goal(self.tol / 2, sizes is not None)
                guesses = goal.guesses / 30 if sizes is None else np.array(sizes) / 4
                goal = replace(goal, guesses=guesses, measure=None)
            else:
                norm = Norm(self.chain, True, g)
                goal = Goal(np.array(times), np.ones(len(times)), self.tol / 4, np.ones_like)
            march = March(norm, x, goal, self.effort)
            for k, time in enumerate(times):
                march.advance(time)
                vector = x.copy()
                drop_signs(vector, self.chain)
                missing, sweeps = float(march.errors[k]), self.effort.sweeps
                yield Distribution(vector, 0.0, missing, METHOD, sweeps, note=self.note)

    def sharp_distribution(self, time: float) -> Distribution | None:
        """Return the distribution, each entry accurate beside its mean over the time; or None.

        This takes at most half the sweeps, since `distributions` asks for less, and may succeed.
        """
        engine, effort, limit = self.engine, self.effort, self.effort.limit
        if self.failure:
            return None
        effort.limit = min(limit / 2, _MOST_SHARP)
        try:
            with (
                starting(self.chain) as x,
                engine.allocate() as g,
                engine.allocate() as weights,
            ):
                floor = self.chain.indicator * (_LEAST_SHARP / time)
                norm, _ = self._entrywise(x, floor, time, g, weights, True)
                effects = partial(_grown, norm.growth)
                goal = Goal(np.array([time]), np.ones(1), self.tol / 4, effects)
                (march := March(norm, x, goal, effort)).advance(time)
                drop_signs(x, self.chain)
                if not (missing := float(march.errors[0]) * g.sum()) < self.tol / 2:
                    return None
                return Distribution(x.copy(), 0.0, missing, METHOD, effort.sweeps, note=self.note)
        except (GivenUp, TooLargeError):
            return None
        finally:
            effort.limit = limit

    def go_back(self, x: Vector, rate: Field | None, time: float) -> tuple[float, float] | None:
        """Replace x by its mean after this time, plus what is earned; or leave it, and give up.

        Return the relative and the absolute error of each entry.
        """
        if self.failure:
            return None
        engine, inside = self.engine, self.chain.indicator
        with self._trying(), engine.allocate() as g, engine.allocate() as weights:
            norm, floor = self._entrywise(x, rate, time, g, weights, False)
            with engine.vector(inside) as ones:
                g.combine((1.0, g), (-floor, ones))
            excess, before = 4.0, math.inf  # of g over the values; at first a guess
            for _ in range(_TRIES):
                with x.copy() as moved:
                    guess, growth = np.array([1 / excess]), norm.growth
                    goal = Goal(np.array([time]), guess, self.tol / 4, partial(_grown, growth))
                    (march := March(norm, moved, goal, self.effort, rate)).advance(time)
                    drop_signs(moved, self.chain)
                    with engine.vector(inside) as ratios:
                        ratios.combine((1.0, moved), (_TINY, ratios))
                        invert(ratios, ratios)
                        excess = mix([(1.0, ratios)], g).most
                    error = float(march.errors[0])
                    if error * (excess + 1) <= self.tol / 2:
                        x.combine((1.0, moved))
                        return error * excess, error * floor
                if not error * excess < before / 3:
                    break
                excess, before = 2 * min(excess, 1e6), error * excess
            raise GivenUp(ROUNDING)
        return None

    def _entrywise(
        self, x: Vector, rate: Field | None, time: float, g: Vector, weights: Vector, forward: bool
    ) -> tuple[Norm, float]:
        """Fill g with a bound on x, and the weights with one over it. Also return g's floor."""
        chain, engine, discount = self.chain, self.engine, 3 / time

        def least(h: Vector) -> float:
            invert(weights, h)
            return 1 / (weights.extremes()[1] or math.inf)

        bound = RewardBounder(chain, time, least, self.effort, forward).bound
        with engine.vector(rate or 0.0) as reward, engine.allocate() as jumps:
            reward.combine((1.0, reward), (discount, x))
            level, growth = bound(reward, g, discount)
            reward.combine((1.0, g))
            reward.multiply(chain.analysis.exit_rates + engine.ones * discount)
            growth = max(growth, bound(reward, jumps, discount).growth)
            invert(weights, g)
            norm = Norm(chain, forward, weights, growth, entrywise=True)
            return replace(norm, jumps=norm.of(jumps)), level / 2

    def _trace(
        self, curve: Curve, ranges: dict[float, Interval], tolerance: float, again: bool
    ) -> None:
        """Narrow the ranges at the curve's times."""
        times = curve.times
        with starting(self.chain, curve.start) as x, self.engine.allocate() as g:
            if not x.norm1():
                ranges.update(dict.fromkeys(times, ZERO))
                return
            norm, goal = Weighing(curve, x, g, self.effort).goal(tolerance, again)
            # At most so much is left, with room for any peak above the average.
            left = goal.effects(goal.times) * norm.of(x) * (1 + self.chain.fastest * goal.times)
            if norm.growth < 0 and left[-1] < UNDERFLOW / 2:
                gone = goal.times[left < UNDERFLOW / 2].tolist()
                ranges.update(dict.fromkeys(gone, Interval(0, UNDERFLOW / 2)))
                return
            guesses = [
                each.low if each.relative_width < 10 else min(guess, each.high / 100)
                for guess, each in zip(goal.guesses, map(ranges.__getitem__, times), strict=True)
            ]
            offsets = np.array([curve.offset_at(time).middle for time in times])
            goal = replace(goal, guesses=np.array(guesses), offsets=offsets)
            march = March(norm, x, goal, self.effort)
            try:
                march.advance(times[-1])
            finally:
                for time, value, error in zip(times, march.values, march.errors, strict=True):
                    found = Interval.around(value, 64 * EPSILON, error) & NONNEGATIVE
                    if time <= march.now and 0 <= found.width < ranges[time].width:
                        ranges[time] = found

    @contextmanager
    def _trying(self) -> Iterator[None]:
        try:
            yield
        except GivenUp as reason:
            self.failure = str(reason)
        except TooLargeError:
            self.failure = NO_ROOM


def _grown(growth: float, waits: Floats) -> Floats:
    return np.exp(growth * waits)
