"""The weights under which a distribution is moved, so that its error is small beside a value.

An absolute error of 1e-16 would leave nothing of a chance of 1e-17. So each state's error counts
by a bound on what the state can still add to the value.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from wavefront.measures.transient.krylov.effort import Effort
from wavefront.measures.transient.krylov.importance import Importance, RewardBounder
from wavefront.measures.transient.krylov.march import Goal
from wavefront.measures.transient.krylov.resolvent import Norm
from wavefront.measures.transient.problem import Curve
from wavefront.parallel.engine import Vector
from wavefront.util.arrays import Floats

_DISCOUNTS = 3, 9, 27, 81, 243  # times the horizon; the best is k for a value that grows as t^k
_PATIENCE = 5  # cycles of GMRES, after which equal weights are tried in any case
_DESCENTS, _DEEPEST = 12, -700  # tries at a negative one, and the last that is of use
_TINY = 1e-300


class Weighing:
    """The search for the weights g of a curve that starts from x.

    The measure may be wanted for up to `lag` after the curve's times.
    """

    def __init__(self, curve: Curve, x: Vector, g: Vector, effort: Effort, lag: float = 0) -> None:
        self._curve, self._g, self._lag, self._times = curve, g, lag, np.array(curve.times)
        self._measure = curve.measure
        self._horizon, self._most = curve.times[-1] + lag, curve.greatest
        self._bounder = RewardBounder(curve.chain, self._horizon, x.dot, effort)

    def goal(self, tolerance: float, thorough: bool) -> tuple[Norm, Goal]:
        """Fill g, and return its norm and the goal. A second try should be `thorough`."""
        curve, g, times = self._curve, self._g, self._times
        with g.engine.vector(self._measure) as reward:
            if thorough:
                found = self._sharpest(reward)
            else:
                found = self._bounder.bound(reward, g, _DISCOUNTS[0] / self._horizon, self._enough)
        level, growth = found
        last = self._guess(found)
        if growth == math.inf:  # an unfinished solve is too low
            last = max(last, self._flat(times)[-1] / 1000)
        guesses = last * (times / times[-1]) ** (1 + curve.cumulative)
        if growth < 0:
            guesses = np.array([self._guess(found, time) for time in times])
        goal = Goal(times, guesses, tolerance, self._flat, self._measure, curve.cumulative)
        if growth == math.inf:
            g.fill(curve.chain.indicator)
            return Norm(curve.chain, True, g), goal

        def effects(waits: Floats) -> Floats:
            whole = np.exp(math.log(level) + growth * waits + max(growth, 0) * self._lag)
            return np.maximum(
                whole * (1 if curve.cumulative else np.maximum(growth, 1 / waits)), _TINY
            )

        g.scale(1 / level)
        goal = replace(goal, effects=effects, averaged=not curve.cumulative)
        return Norm(curve.chain, True, g, growth), goal

    def _flat(self, waits: Floats) -> Floats:
        """Return the effects under equal weights, which need no solve."""
        return np.array([self._curve.most_at(wait) for wait in waits.tolist()])

    def _enough(self, level: float, cycles: int) -> bool:
        """Equal weights cost digits. The dearer the better ones, the more digits that may be."""
        guess = self._guess(Importance(level, math.inf))
        cheap = self._flat(self._times)[-1] <= 10.0 ** min(cycles + 1, 3) * guess
        return bool(cheap) or cycles >= _PATIENCE

    def _guess(self, found: Importance, time: float = 0.0) -> float:
        """Guess a value from Chernoff's bound, which is typically too high by the divisor."""
        time = time or self._horizon
        power = found.growth * time if found.growth < math.inf else _DISCOUNTS[0]
        total = found.level * math.exp(max(power, _DEEPEST)) / (4 * math.sqrt(max(power, 3)))
        guess = total if self._curve.cumulative else total / time
        return min(guess, float(self._flat(self._times)[-1]))

    def _sharpest(self, reward: Vector) -> Importance:
        """Try the discounts for a value that grows steeply, or else for one that dies away."""
        g, bound, horizon = self._g, self._bounder.bound, self._horizon
        best = first = bound(reward, g, _DISCOUNTS[0] / horizon)
        with g.engine.allocate() as other:

            def takes(found: Importance) -> bool:
                nonlocal best
                if better := self._guess(found) < self._guess(best) / 3:
                    best = found
                    g.combine((1.0, other))
                return better

            for discount in _DISCOUNTS[1:]:
                if not takes(bound(reward, other, discount / horizon)):
                    break
            if best is first and not (self._curve.cumulative or self._curve.chain.closed):
                reward.fill(self._curve.chain.indicator * self._most)
                rate = _DISCOUNTS[0] / horizon
                for _ in range(_DESCENTS):
                    takes(found := bound(reward, other, rate))
                    # By Collatz and Wielandt, the mass dies faster than at this rate.
                    lower = found.growth - self._most / other.extremes()[1] + 2 / horizon
                    if lower > rate - 1 / horizon or rate * horizon < _DEEPEST:
                        break
                    rate = lower
        return best
