"""Uniformisation with momentum: the exponential as a series of Chebyshev polynomials in P.

The terms are v' = (1 + m) v P - m v'', where v'' came before v. They are Faber's polynomials for
an ellipse whose axes are 1 and (1 - m) / (1 + m), its `width`. Their weights are those of a walk
that also steps back, so n ticks take about width n + 6 sqrt(n) terms.

Eigenvalues outside the ellipse make the terms grow, and a wider one is then tried. Nothing is
assumed of them: the error is the residual's 1-norm, integrated over time. That is absolute, so a
tiny value is left to another method.
"""

from __future__ import annotations

import itertools
import math
from functools import partial

import numpy as np

from wavefront.kernels.jump import UniformisationStep
from wavefront.measures.bounds.interval import EPSILON, NONNEGATIVE, Interval
from wavefront.measures.transient.problem import Curve, Point, starting
from wavefront.measures.transient.uniformisation import Uniformisation
from wavefront.solvers.driver.monitor import Progress
from wavefront.util.arrays import Floats
from wavefront.util.jit import kernel

METHOD = "chebyshev"
_SPREAD = 6  # deviations of the walk beyond its mean, which about meet the tolerance
_FIRST_WIDTH = 4.0  # over the root of the ticks; a narrower ellipse would save little
_WIDENING, _MOST_GROWTH = 1.5, 2e4  # of the width after a failure; of the terms until one
_LOOKS = 0.25, 0.5  # shares of the steps, after which it is judged whether the value will be tiny


def expected_steps(ticks: float, width: float | None = None) -> float:
    """Return about how many terms so many ticks take, by default on the first ellipse."""
    root = math.sqrt(ticks)
    return (_FIRST_WIDTH * root if width is None else width * ticks) + _SPREAD * root + _SPREAD


class Chebyshev:
    """The series on the clock of a uniformisation. It takes at most about `limit` steps in all."""

    def __init__(self, stepping: Uniformisation, limit: float) -> None:
        self._stepping, self._limit = stepping, limit
        self.steps = 0

    def trace(self, curve: Curve) -> list[Point]:
        """Return the curve's range at each of its times, which may be too wide; or nothing."""
        ticks = curve.times[-1] / self._stepping.tick
        width = _FIRST_WIDTH / math.sqrt(ticks)
        while width < 1 and self.steps + expected_steps(ticks, width) <= self._limit:
            series = _Series(curve, self._stepping.tick, width)
            if not self._extend(series, curve):
                return []
            if not series.grown:
                return [Point(series.range_at(time), METHOD, self.steps) for time in curve.times]
            # An eigenvalue whose terms grow at some rate lies about that far outside.
            width = max(_WIDENING * width, width + series.growth / 2)
        return []

    def _extend(self, series: _Series, curve: Curve) -> bool:
        """Add terms until they are enough or have grown. Return False if neither is in reach."""
        stepping, chain, analysis = self._stepping, curve.chain, curve.chain.analysis
        engine, tol, last = analysis.engine, stepping.settings.tol, curve.times[-1]
        expected = expected_steps(ticks := last / stepping.tick, series.width)
        looks, stride = [int(share * expected) for share in _LOOKS], int(math.sqrt(ticks) / 8) + 1
        step = partial(
            UniformisationStep,
            analysis.jumps(True),
            analysis.exit_rates,
            chain.mask,
            tick=stepping.tick,
            momentum=series.momentum,
            measure=curve.measure,
        )
        engine.require(2)
        with starting(chain, curve.start) as new, engine.vector() as old:
            series.add(new.norm1(), new.dot(curve.measure))
            first = engine.product(step(new, old))
            new.scale(2.0)  # the polynomial of degree 0, of which the series takes half
            later = engine.products(itertools.cycle((step(old, new), step(new, old))))
            for figures in itertools.chain([first], later):
                series.add(*figures[1:])
                taken = series.size - 1
                self.steps += 1
                stepping.monitor(Progress(METHOD, self.steps, None, max(expected - taken, 0)))
                engine.checkpoint()
                if series.grown:
                    return True
                if taken in looks and not series.promises(last, tol, taken == looks[-1]):
                    return False
                near = taken > expected - 16 * stride
                if near and not taken % stride and series.ends(last, tol):
                    return True
                if self.steps >= self._limit:
                    break
        return False


class _Series:
    """The norms and the means of the terms so far, and what follows from them."""

    def __init__(self, curve: Curve, tick: float, width: float) -> None:
        self._curve, self._tick, self.width = curve, tick, width
        self.momentum = (1 - width) / (1 + width)
        self._norms: list[float] = []
        self._means: list[float] = []

    def add(self, norm: float, mean: float) -> None:
        self._norms.append(norm)
        self._means.append(mean)

    @property
    def size(self) -> int:
        return len(self._norms)

    @property
    def grown(self) -> bool:
        return not self._norms[-1] <= _MOST_GROWTH * self._norms[0]

    @property
    def growth(self) -> float:
        """The rate at which the later half of the terms grew."""
        half = self.size // 2
        return math.log(self._norms[-1] / self._norms[-1 - half]) / half

    def range_at(self, time: float) -> Interval:
        value, truncation, rounding = self._sum(time)
        found = Interval.around(value, 0.0, truncation + rounding)
        return self._curve.offset_at(time) + (found & NONNEGATIVE)

    def ends(self, time: float, tol: float) -> bool:
        """Tell whether further terms would be of no use."""
        _, truncation, rounding = self._sum(time)
        return truncation < rounding / 8 or self.range_at(time).relative_width <= tol / 4

    def promises(self, time: float, tol: float, finally_: bool) -> bool:
        """Tell whether the value would outweigh rounding, if it grew as the power that it does."""
        root = (math.sqrt(_SPREAD**2 + 4 * self.width * self.size) - _SPREAD) / (2 * self.width)
        reached = root**2 * self._tick
        early, late = self._sum(reached / 2)[0], self._sum(reached)[0]
        if not min(early, late) > 0:
            return not finally_
        power = math.log2(late) - math.log2(early)
        hoped = math.exp(min(math.log(late) + power * math.log(time / reached), 700))
        rounding = EPSILON * self._norms[0] * time / self._tick * self._curve.most_at(time)
        return abs(self._curve.offset_at(time).middle + hoped) * tol > 4 * rounding

    def _sum(self, time: float) -> tuple[float, float, float]:
        """Return the value, and its errors from the terms that are left out and from rounding."""
        weights, stays = walk_weights(time / self._tick, self.momentum)
        count = min(self.size, len(weights)) - 1  # the next term is the residual
        norms, shares = np.array(self._norms[: count + 1]), weights
        if self._curve.cumulative:
            shares = stays * self._tick
        terms = shares[:count] * self._means[:count]
        left = stays[count - 1] * norms[count] + stays[count] * self.momentum * norms[count - 1]
        slips = EPSILON * (stays[:count] * (norms[:-1] + norms[1:])).sum()
        effect = self._curve.most_at(time) / (1 + self.momentum)
        rounding = effect * slips + EPSILON * count * np.abs(terms).sum()
        return float(terms.sum()), float(effect * left), float(rounding)


def walk_weights(ticks: float, momentum: float) -> tuple[Floats, Floats]:
    """Return the chance that the walk is at 0, 1, ... after so many ticks, and the ticks it stays.

    That is Skellam's distribution. The walk steps back `momentum` times as often as forward.
    """
    forward = ticks / (1 + momentum)
    mean = forward * (1 - momentum)
    weights, stays = np.zeros((2, int(mean + 16 * math.sqrt(ticks)) + 64))
    _walk(forward, momentum, int(mean), weights, stays)
    return weights, stays


@kernel
def _walk(forward: float, momentum: float, mode: int, weights: Floats, stays: Floats) -> None:
    """Find the ratios of the weights from the far end, as Miller does. Nothing is subtracted."""
    size, ratio = len(weights), 0.0
    for k in range(size - 1, 0, -1):
        stays[k] = ratio = forward / (k + momentum * forward * ratio)
    weights[mode] = 1.0
    for k in range(mode + 1, size):
        weights[k] = weights[k - 1] * stays[k]
    for k in range(mode, 0, -1):
        weights[k - 1] = weights[k] / stays[k]
    total, mirrored = weights[0], 1.0
    for k in range(1, size):
        mirrored *= momentum
        total += weights[k] * (1 + mirrored)
    beyond = stay = 0.0
    for k in range(size - 1, -1, -1):
        stays[k] = stay = momentum * stay + (1 + momentum) * beyond
        weights[k] /= total
        beyond += weights[k]
