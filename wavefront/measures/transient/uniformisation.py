"""Uniformisation: the chain jumps by P = I + Q / rate at the ticks of a Poisson clock.

A curve takes one pass of h = P^k f, whatever the number of times. Nothing in it is negative, so
small values keep their relative accuracy. The steps not yet taken are bracketed, never guessed:
the pass ends when the bracket is narrow beside the value, which may be long before the last tick.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from wavefront.matrix.space import transitions_from
from wavefront.measures.analysis import Subchain
from wavefront.measures.bounds.interval import EPSILON, NONNEGATIVE, Interval
from wavefront.measures.bounds.region import summing_error
from wavefront.measures.transient.poisson import Poisson, weight_error
from wavefront.measures.transient.problem import Curve, Distribution, Point, initially
from wavefront.measures.transient.step_bounds import NEGLIGIBLE, Compare, StepBounds
from wavefront.measures.transient.steps import ListedSteps, Steps
from wavefront.parallel.engine import Vector
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor, Progress

METHOD = "uniformisation"
_MARGINS = 1.02, 1.25, 2.0  # the clock's rate over the greatest exit rate
_MOST_TICKS = 1e200
_LONGEST_STRIDE = 4096
_MANY_STEPS, _MOST_LISTED = 200, 2_000_000  # steps that repay a listing; its transitions

# Seconds on a typical core. They are constants, since no choice may depend on the clock.
_STEP, _TRANSITION, _LISTED_TRANSITION = 5e-5, 6e-10, 1e-9


class Uniformisation:
    """The transient method that steps from jump to jump, for times up to `longest`."""

    def __init__(
        self, chain: Subchain, longest: float, settings: Settings, monitor: Monitor
    ) -> None:
        self.chain, self.settings, self.monitor = chain, settings, monitor
        self.engine = chain.analysis.engine
        # The chance to stay is a difference. A faster clock keeps its proven error small.
        for margin in _MARGINS:
            self.tick = 1 / (margin * (chain.fastest or 1.0))
            self.ticks = longest / self.tick
            self.step_error = EPSILON / 2
            if settings.certify:
                self.step_error = EPSILON * (chain.terms + 16) / (1 - 1 / margin)
            if not settings.certify or self.steps * self.step_error < settings.tol / 16:
                break
        self.shared_step_seconds = _STEP + _TRANSITION * chain.analysis.space.transitions
        self.step_seconds = self.shared_step_seconds  # on all ranks, unless the chain is listed
        entries = transitions_from(chain.analysis.space, chain.states.size) + chain.states.size
        quicker = _LISTED_TRANSITION * entries < self.step_seconds
        self.listed = quicker and entries <= _MOST_LISTED and self.steps >= _MANY_STEPS
        if self.listed:
            self.step_seconds = _LISTED_TRANSITION * (entries + 100)

    @property
    def steps(self) -> float:
        """About how many steps the longest time takes, if the pass cannot end early."""
        return self.ticks + 6 * math.sqrt(self.ticks) + 6

    def rounding(self, steps: float) -> float:
        """The relative error from rounding after so many steps."""
        error = math.expm1(min((steps + 2) * self.step_error, 100))
        if self.settings.certify:
            error += weight_error(int(steps)) + summing_error(self.engine.layout)
            error += EPSILON * self.chain.states.size * self.listed  # a listed mean is one long sum
        return error * (1 + error)

    def trace(self, curve: Curve, limit: float, patience: float = math.inf) -> list[Point]:
        """Return the curve's range at each of its times, in at most `limit` steps.

        After `patience` steps, go on only while the ranges narrow fast enough to end by then.
        """
        analysis, chain, engine = self.chain.analysis, self.chain, self.engine
        mass = curve.start.dot(chain.indicator) if curve.start else 1.0
        sums = {k: _Sum(self, curve, time, mass) for k, time in enumerate(curve.times)}
        points: dict[int, Point] = {}
        engine.require(2)
        with engine.vector(curve.values) as new, engine.vector(-curve.shift) as old:
            if curve.shift:
                new.combine((1.0, new), (1.0, old))
            if chain.mask:
                new.multiply(chain.mask)
            greatest = curve.values.extremes()[1] - curve.shift
            means = [new.dot(curve.start) if curve.start else new.get([analysis.space.initial])[0]]
            walk = self.walk(False, old, new, 0, min(limit, self.steps))
            width, pace = math.inf, 0.0
            while sums:
                stride = min(_stride(walk.taken, list(sums.values())), limit - walk.taken)
                means += walk.means(int(stride), curve.start)
                steps, bounds = walk.taken, _step_bounds(walk.old, walk.new)
                least = walk.old.extremes(chain.indicator)[0] if chain.closed else 0.0
                for k, total in list(sums.items()):
                    total.add(np.array(means[:-2]))
                    found, final = total.close(means[-2], least, bounds, greatest)
                    if final or steps >= limit:
                        points[k] = Point(found, METHOD, steps, not final)
                        del sums[k]
                del means[:-2]
                before, width = width, found.relative_width
                if sums and stride and patience < math.inf:
                    narrowed = math.log(before / width) if width < before < math.inf else 0.0
                    earlier, pace = pace, narrowed / stride
                    hoped = _narrowing(earlier, pace, steps - stride, steps, limit)
                    if steps >= patience and not math.log(width / self.settings.tol) < hoped:
                        limit = steps
        return [points[k] for k in range(len(points))]

    def distributions(
        self, times: Sequence[float], missing: float, limit: float
    ) -> Iterator[Distribution]:
        """Yield the distribution at each ascending time. Each leg may miss the mass `missing`."""
        engine, now = self.engine, 0.0
        engine.require(3)
        with initially(self.chain.analysis) as x:
            dist = Distribution(x, 0.0, 0.0, METHOD, 0)
            for time in times:
                poisson = Poisson(min((time - now) / self.tick, _MOST_TICKS))
                left = limit - dist.steps
                needed = poisson.enough(missing) - 1 if poisson.first <= left else math.inf
                if needed > left:
                    x.fill(0.0)
                    dist = dist._replace(missing=1.0, cut_short=True)
                else:
                    allowed = self.settings.tol / 8 / len(times)
                    steps, doubt = self._advance(x, poisson, dist.steps, int(needed), allowed)
                    lost = self.underflow(needed) * engine.layout.states
                    lost += 2 * poisson.beyond(int(needed) + 1)[1]
                    error = self.rounding(steps) * (1 + doubt) + doubt
                    dist = dist._replace(
                        relative=dist.relative + error * (1 + dist.relative),
                        missing=dist.missing + lost,
                        steps=dist.steps + steps,
                    )
                now = time
                yield dist._replace(vector=x.copy())

    def _advance(
        self, x: Vector, poisson: Poisson, taken: int, steps: int, allowed: float
    ) -> tuple[int, float]:
        """Move the distribution on in so many steps, or fewer if only its scale still changes.

        Return the steps taken, and the relative error of ending there, which is at most `allowed`.
        """
        with x.copy() as new, self.engine.vector() as old:
            x.scale(poisson.weights(0, 1)[0])
            walk = self.walk(True, old, new, taken, max(self.steps, taken + steps))
            while walk.taken < steps:
                step = min(walk.taken + self.stride(walk.taken), steps)
                walk.mix(poisson.weights(walk.taken + 1, step + 1), x)
                if step < poisson.first:
                    slowest, fastest = _step_bounds(walk.old, walk.new).growths(4 * self.step_error)
                    low = poisson.beyond(step - 1, slowest)[0]
                    scale = Interval(low, poisson.beyond(step - 1, fastest)[1])
                    if scale.relative_width <= allowed and scale.low:
                        x.combine((scale.middle, walk.old))
                        return step, scale.relative_width
        return steps, 0.0

    def underflow(self, steps: float) -> float:
        """What so many steps may lose of a value of at most 1."""
        return NEGLIGIBLE * (steps + 1) * max(1.0, self.tick)

    @staticmethod
    def stride(taken: int) -> int:
        """Return how many steps to take at once after so many: some percent more."""
        return min(max(taken // 8, 16), _LONGEST_STRIDE)

    def walk(self, forward: bool, old: Vector, new: Vector, before: int, expected: float) -> Steps:
        """Return the steps from `new` on. Progress counts them after those `before`."""

        def report(taken: int) -> None:
            self.monitor(Progress(METHOD, before + taken, None, max(expected - before - taken, 0)))
            self.engine.checkpoint()

        kind = ListedSteps if self.listed else Steps
        return kind(self.chain, self.tick, forward, old, new, report)


class _Sum:
    """The weighted sum of the means after 0, 1, 2, ... steps, for one time."""

    def __init__(self, method: Uniformisation, curve: Curve, time: float, mass: float) -> None:
        self.method, self.mass, self.offset = method, mass, curve.offset_at(time)
        self.poisson = Poisson(min(time / method.tick, _MOST_TICKS), curve.cumulative)
        self.unit = time / self.poisson.mean if curve.cumulative and self.poisson.mean else 1.0
        self.reach = max(time, method.tick, 1.0) if curve.cumulative else 1.0  # of an underflow
        self.head, self.count = 0.0, 0

    def add(self, means: np.ndarray) -> None:
        end = self.count + len(means)
        self.head += float((self.poisson.weights(self.count, end) * means).sum())
        self.count = end

    def close(
        self, mean: float, least: float, bounds: StepBounds, greatest: float
    ) -> tuple[Interval, bool]:
        """Bracket the whole sum, given the next step's mean, least value and bounds.

        Also return whether further steps would be of no use.
        """
        method, poisson, steps = self.method, self.poisson, self.count
        error, rounding = 4 * method.step_error, method.rounding(steps)
        floor = method.underflow(poisson.last) * max(greatest, 1.0)
        weight, remaining = poisson.beyond(steps)[1], max(poisson.last - steps, 0)
        # The slope is a difference, so it takes the error of the values. The mean's rounding
        # joins it, since the two are subtracted in turn.
        doubt = error * bounds.greatest
        fall = self.mass * (bounds.fall + doubt) * remaining * (1 + rounding) + rounding * mean
        rise = self.mass * (bounds.rise + doubt) * remaining
        slowest, fastest = bounds.growths(error)
        low = max(
            weight * max(self.mass * least, mean - fall), mean * poisson.beyond(steps, slowest)[0]
        )
        high = min(
            weight * min(self.mass * bounds.greatest, mean + rise),
            (mean + floor) * poisson.beyond(steps, fastest)[1],
        )
        total = Interval(self.head + min(low, high), self.head + max(low, high))
        total *= Interval.around(self.unit, rounding)
        total = (total + Interval.around(0, absolute=floor * self.reach)) & NONNEGATIVE
        found = self.offset + total
        narrow = found.relative_width <= method.settings.tol / 2
        return found, narrow or (high - low) * self.unit <= found.width / 8


def _narrowing(earlier: float, pace: float, before: float, steps: float, limit: float) -> float:
    """Forecast by how much a range's logarithm will have fallen at the limit, from two paces.

    A pace that slackens is taken to go on so, at most as the root of the steps.
    """
    slackening = 0.0
    if 0 < pace < earlier and before:
        slackening = min(math.log(earlier / pace) / math.log(steps / before), 0.5)
    return float(pace * steps * ((limit / steps) ** (1 - slackening) - 1) / (1 - slackening))


def _step_bounds(old: Vector, new: Vector) -> StepBounds:
    return StepBounds(*old.engine.each(Compare(old.layout, old, new)).tolist())


def _stride(steps: int, sums: list[_Sum]) -> int:
    """Return the steps until the next look: some percent more, and few past a Poisson mean."""
    nearest = min(total.poisson.mean for total in sums)
    stride = max(min(nearest - steps, max(steps / 8, 16), _LONGEST_STRIDE), math.sqrt(steps) / 3)
    return max(int(stride), 1)
