"""The search for the omega at which SOR converges fastest.

This is the automaton in Appendix A of Suñé, Domingo and Carrasco, "Numerical Iterative Methods for
Markovian Dependability and Performability Models". It scans to the right of 1, or else to the left,
until it has bracketed a least convergence factor, and narrows the bracket by golden sections.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple

_ACCURACY = 0.001  # of omega; the paper's epsilon
_FIRST_STEP, _STEP_DIVISOR = 0.1, 10  # INI_DELTA and FACT_DELTA
_GOLDEN = (math.sqrt(5) - 1) / 2
_SLACK = 1e-9  # steps are decimal, so comparisons must not turn on their rounding

Trials = Generator[float, float, None]


class _Point(NamedTuple):
    """An omega that was tried, with its convergence factor."""

    omega: float
    factor: float  # infinite if it did not stabilise


def search(factor: float, least: float) -> Trials:
    """Yield each omega to try, above `least`, given the convergence factor of Gauss-Seidel.

    Send back the factor at that omega, or infinity if it did not stabilise or SOR diverged.
    """
    return _Automaton(least).begin(_Point(1.0, factor))


def _room(low: float, high: float) -> bool:
    return high - low > _ACCURACY + _SLACK


class _Automaton:
    """The automaton, with a method for each state. One that finds no room passes on, or ends."""

    def __init__(self, least: float) -> None:
        self.least, self.most = least, 2.0
        self.steps = {1: _FIRST_STEP, -1: _FIRST_STEP}  # by direction

    def begin(self, one: _Point) -> Trials:
        """States 1 and 2: only omega 1 is known to converge."""
        while _room(1, self.most):
            new = yield from self._step(1, self.most)
            if new.factor < 1:
                scan = self._leftwards if new.factor > one.factor else self._rightwards
                yield from scan(one, new)
                return
            self.most = new.omega
        while _room(self.least, 1):
            new = yield from self._step(1, self.least)
            if math.isfinite(new.factor):
                if new.factor < 1:
                    scan = self._leftwards if new.factor < one.factor else self._below_right
                    yield from scan(new, one)
                return
            self.least = new.omega

    def _rightwards(self, middle: _Point, right: _Point) -> Trials:
        """State 3: the factor falls to the right."""
        while _room(right.omega, self.most):
            new = yield from self._step(right.omega, self.most)
            if new.factor >= 1:
                self.most = new.omega
            elif new.factor <= right.factor:
                middle, right = right, new
            elif right.factor < middle.factor:
                yield from self._golden(middle, right, new)
                return
            else:
                break
        yield from self._below_right(middle, right)

    def _leftwards(self, middle: _Point, right: _Point) -> Trials:
        """State 4: the factor falls to the left."""
        while _room(self.least, middle.omega):
            new = yield from self._step(middle.omega, self.least)
            if math.isinf(new.factor):
                self.least = new.omega
            elif new.factor < middle.factor:
                middle, right = new, middle
            else:
                if new.factor == middle.factor:
                    yield from self._below_right(new, middle)
                elif new.factor < 1:
                    yield from self._golden(new, middle, right)
                return
        yield from self._above_left(middle, right)

    def _below_right(self, middle: _Point, right: _Point) -> Trials:
        """State 5: the best omega so far is the right end, so look just below it."""
        while _room(middle.omega, right.omega):
            new = yield from self._step(right.omega, middle.omega)
            if not right.factor <= new.factor <= middle.factor:
                if new.factor < right.factor:
                    yield from self._golden(middle, new, right)
                return
            middle = new

    def _above_left(self, left: _Point, middle: _Point) -> Trials:
        """State 6: the best omega so far is the left end, so look just above it."""
        while _room(left.omega, middle.omega):
            new = yield from self._step(left.omega, middle.omega)
            if not left.factor < new.factor <= middle.factor:
                if new.factor == left.factor:
                    yield from self._below_right(left, new)
                elif new.factor < left.factor:
                    yield from self._golden(left, new, middle)
                return
            middle = new

    def _golden(self, left: _Point, middle: _Point, right: _Point) -> Trials:
        """State 7: the least factor is bracketed."""
        while _room(left.omega, middle.omega) or _room(middle.omega, right.omega):
            wider = right.omega - middle.omega > middle.omega - left.omega + _SLACK
            near, far = (left, right) if wider else (right, left)
            omega = middle.omega + (1 - _GOLDEN) * (far.omega - middle.omega)
            new = _Point(omega, (yield omega))
            if new.factor > far.factor:
                return
            ends = (middle, new, far) if new.factor < middle.factor else (near, middle, new)
            left, middle, right = sorted(ends)

    def _step(self, omega: float, limit: float) -> Generator[float, float, _Point]:
        """The paper's inc_ome and dec_ome: try the next omega that stays short of the limit."""
        sign = 1 if limit > omega else -1
        step = self.steps[sign]
        while step > abs(limit - omega) - _SLACK:
            step /= _STEP_DIVISOR
        self.steps[sign] = max(step, _ACCURACY)
        omega = round(omega + sign * self.steps[sign], 12)
        return _Point(omega, (yield omega))
