"""Crossing a long time in stages, each many times as long as all before it.

One Krylov space with one shift cannot tell a fast decay from a fast oscillation that lasts. Its
residual can, but is small only if the first vector holds nothing much faster than the shift. So
each stage lets those parts die that would hinder the next, and each must pass by its residual.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wavefront.matrix.field import Field
from wavefront.measures.transient.krylov.basis import Basis
from wavefront.measures.transient.krylov.coarse import Coarse
from wavefront.measures.transient.krylov.effort import ROUNDING, Effort, GivenUp
from wavefront.measures.transient.krylov.lead_in import LeadIn
from wavefront.measures.transient.krylov.resolvent import Norm, Resolvent
from wavefront.measures.transient.krylov.space import Errors, Space
from wavefront.parallel.engine import Vector
from wavefront.util.arrays import Floats

_LEAD_IN = 600  # ticks, or mean stays in the fastest state, if one stage follows; else fewer
_STRETCH, _LAST_STRETCH = 30, 12  # of the time by a stage; the last has the dearest solves
_SHIFT = 30  # the resolvent's rate, times the stage's span
_DECAY = 6  # the most by which the logarithm of the norm may be due to fall in a stage
_OWN_VECTORS, _LEAST_DEPTH = 3, 10
_MOST_DIGITS = 6  # that a forecast of a stage's sweeps counts
_FINEST = 1e-4  # early times get at least this share of the error that the last is allowed

Reading = Callable[[Floats], Floats]  # from shares of a span to the measure, and its integral


def plan(ticks: float) -> tuple[float, int]:
    """Return the ticks of the lead-in, and the number of stages after it."""
    before_last, count = min(ticks, 1e200) / _LAST_STRETCH, 1
    while before_last > _LEAD_IN / count**2 * _STRETCH ** (count - 1):
        count += 1
    return min(before_last, _LEAD_IN / count**2), count


@dataclass(frozen=True, eq=False)
class Goal:
    """The values that are wanted at some ascending times, and how errors reach them."""

    times: Floats
    guesses: Floats
    tolerance: float  # each value's error, as a share of the value plus its offset
    effects: Callable[[Floats], Floats]  # of an error of norm 1, on a value so much later
    measure: Field | None = None  # without one, the guesses stand for the values
    cumulative: bool = False
    averaged: bool = False  # the effects are those on the value's mean over time
    offsets: Floats | float = 0.0


class March:
    """The vector x on its way through a goal's times. Values may `earn` a reward meanwhile."""

    def __init__(
        self, norm: Norm, x: Vector, goal: Goal, effort: Effort, earn: Field | None = None
    ) -> None:
        self._norm, self._x, self._goal, self._effort, self._earn = norm, x, goal, effort, earn
        self.now, self.values, self.errors = 0.0, goal.guesses, np.zeros(len(goal.times))
        self._integral, self._stages = 0.0, 0
        self._longest = math.inf  # span, since one fell short

    def advance(self, end: float) -> None:
        """Move x to this time, and settle the values and the errors until then."""
        if not self.now:
            fastest = self._norm.chain.fastest or 1 / end
            self._lead_in(min(plan(end * fastest)[0] / fastest, end) or end)
        with Coarse(self._norm.chain, self._x, self._effort) as coarse:
            self._cross(end, coarse if self._norm.forward else None)

    def _cross(self, end: float, coarse: Coarse | None) -> None:
        while self.now < end:
            size = self._norm.of(self._x) + bool(self._earn)
            if size <= self._allowed(0.0, self.values):  # all but nothing is left
                self._x.fill(0.0)
                self._settle(_nothing, Errors.at_once(size), end, 1.0)
                return
            before, until = self._effort.sweeps, self._next(end)
            span = until - self.now
            reach = self._stage(until, size, coarse)
            self._stages += 1
            if reach == 1:
                self._longest *= 4
                continue
            self._longest = span * (1.25 * reach or 1 / 8)
            if not self.now + self._longest > self.now:
                raise GivenUp(ROUNDING)
            # The chain may yet calm down, so the pace so far is not held against it at once.
            if self._effort.sweeps > self._effort.limit / 8:
                self._effort.expect((self._effort.sweeps - before) * (end - self.now) / span)

    def _next(self, end: float) -> float:
        """Return where the next stage is to end."""
        ratio = end / _LAST_STRETCH / self.now
        until = end
        if ratio > 1.5:
            until = self.now * ratio ** (1 / math.ceil(math.log(ratio, _STRETCH) - 1e-9))
        if self._norm.growth < 0:  # within a stage, rounding is relative to the first vector
            until = min(until, self.now - _DECAY / self._norm.growth)
        return min(until, self.now + self._longest)

    def _lead_in(self, until: float) -> None:
        size = self._norm.of(self._x) + bool(self._earn)
        tail = self._allowed(0.0, self.values) / 1000 / size if size else 1.0
        steps = LeadIn(self._norm, until, min(max(tail, 1e-20), 1e-10))
        steps.move(self._x, self._goal.measure, self._earn, self._effort)
        self._settle(steps.measures, Errors.at_once(size * steps.error), until, 1.0)

    def _stage(self, until: float, size: float, coarse: Coarse | None) -> float:
        """Move x to that time, or as far as a space allows; return the share of the way."""
        norm, span = self._norm, until - self.now
        times = self._goal.times
        recent = self._goal.averaged and bool(((times > self.now) & (times <= until)).any())
        kept = _OWN_VECTORS + 2 * norm.entrywise
        allowed, share = self._allowed(span, self.values), size * _SHIFT / 2
        # The more digits are wanted, the faster are the parts of x that have not died yet.
        rate = max(norm.growth, 0) + max(_SHIFT / span, math.log(size / allowed) / 8 / self.now)
        with (
            Resolvent(norm, rate, self._effort, coarse=coarse) as resolvent,
            Basis(norm.weights) as basis,
        ):
            space = Space(resolvent, basis, self._x, self._goal.measure, self._earn)
            while True:
                # Later vectors have smaller shares in the solution, so their solves may be rougher.
                before = self._effort.sweeps
                space.extend(min(allowed / share / 20, 0.03), kept)
                solution, errors = space.project(span)
                allowed = self._allowed(span, self._likely(solution.measures, errors, until))
                if errors.within(allowed, size, recent)[-1]:
                    reach = 1.0
                    break
                room = self._effort.vectors - kept
                if space.size >= max(room - _LEAST_DEPTH, room // 2) or space.exhausted:
                    passed = errors.within(self._allowed(0.0, self.values), size, recent)
                    reach = float(errors.times[passed].max(initial=0.0))
                    break
                share = min(share, max(2 * errors.truncation[-1], allowed))
                if space.size > 1:  # a further digit seldom costs less than one such solve
                    digits = math.log10(share) - math.log10(allowed)
                    self._effort.expect((self._effort.sweeps - before) * min(digits, _MOST_DIGITS))
            if reach:
                space.take(solution, reach, self._x)
                self._settle(solution.measures, errors, until, reach)
        return reach

    def _settle(self, reading: Reading, errors: Errors, until: float, reach: float) -> None:
        """Accept a solution for that share of the way to a time."""
        span = until - self.now
        reached = until if reach == 1 else self.now + reach * span
        self.values = self._read(reading, span, reached)
        self.errors = self.errors + self._caused(errors, span, reach)
        if self._goal.cumulative:
            self._integral += float(reading(np.array([reach]))[1, 0])
        self.now = reached

    def _read(self, reading: Reading, span: float, reached: float) -> Floats:
        """Return the values, with those until the time `reached` taken from a solution."""
        goal, values = self._goal, self.values.copy()
        inside = (goal.times > self.now) & (goal.times <= reached)
        if goal.measure and inside.any():
            found = reading(np.minimum((goal.times[inside] - self.now) / span, 1.0))
            values[inside] = self._integral + found[1] if goal.cumulative else found[0]
        return values

    def _caused(self, errors: Errors, span: float, reach: float) -> Floats:
        """Return what a solution's errors do to each value."""
        goal, caused = self._goal, np.zeros(len(self.values))
        later = goal.times > self.now
        waits = goal.times[later] - self.now
        sample = np.searchsorted(errors.times, np.minimum(waits / span, reach))
        own = errors.total[sample]
        if goal.averaged:  # the latest errors have had no time to average out
            rate = np.maximum(errors.rate[sample], errors.rate[sample - 1])
            own = own + np.where(waits <= reach * span, waits / span * rate, 0.0)
        caused[later] = own * goal.effects(waits)
        return caused

    def _likely(self, reading: Reading, errors: Errors, until: float) -> Floats:
        """Return the values as far as an unfinished solution tells them."""
        span = until - self.now
        with np.errstate(all="ignore"):
            values, doubts = self._read(reading, span, until), self._caused(errors, span, 1.0)
            at_most = np.fmin(self.values, np.abs(values) + doubts)
            return np.where(doubts < np.abs(values) / 2, values, at_most)

    def _allowed(self, span: float, values: Floats) -> float:
        """Return the norm of the error that a stage over this span may make."""
        goal = self._goal
        later = goal.times > self.now
        waits = goal.times[later] - self.now
        sizes = np.maximum(np.abs(values + goal.offsets), _FINEST * np.abs(values))
        budgets = goal.tolerance * sizes[later]
        share = min(2.5 / (self._stages + 1), 1) ** 2 / 9 + span / goal.times[later] / 4
        rest = np.where(waits <= span, 0.9 * budgets - self.errors[later], 0.0)
        allowed = np.maximum(np.minimum(share, 0.3) * budgets, rest) / goal.effects(waits)
        return float(max(allowed.min(), _FINEST * allowed[-1], 1e-300))


def _nothing(shares: Floats) -> Floats:
    return np.zeros((2, len(shares)))
