"""The probabilities of ``U``, ``F`` and ``G`` with bounds on time.

Each is a sum of the ways in which the event does happen, never one minus the others. An interval
that starts later is cut in two: the distribution at its start, and the event from there.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from wavefront.language.queries import Always, Until
from wavefront.matrix.space import StateSet
from wavefront.measures import graph
from wavefront.measures.absorption.excursions import accumulate
from wavefront.measures.analysis import Analysis
from wavefront.measures.bounds.certificate import Proof, proven
from wavefront.measures.bounds.interval import EPSILON, PROBABILITY, ZERO, Interval
from wavefront.measures.bounds.prover import Prover
from wavefront.measures.bounds.region import summing_error
from wavefront.measures.estimate import Estimate
from wavefront.measures.transient.problem import Curve, Flow, Point, Spread
from wavefront.measures.transient.report import reported
from wavefront.measures.transient.solver import Choice
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor

_MISSING = 1e-24  # the mass that a first try leaves out of a distribution


class Event:
    """Before its interval the chain must keep to `before`. Within it, the event is sure in `done`
    and pending in `open`."""

    def __init__(
        self, analysis: Analysis, query: Until | Always, settings: Settings, monitor: Monitor
    ) -> None:
        self.analysis, self.query, self.settings, self.monitor = analysis, query, settings, monitor
        self.space = space = analysis.space
        if isinstance(query, Until):
            self.before, self.done = space.where(query.hold), space.where(query.target)
            self.open = space.reaching(self.done, self.before - self.done) - self.done
            self.now = self.done
        else:
            self.before, self.now = space.everything, space.where(query.condition)
            self.open = space.reaching(space.everything - self.now, self.now) & self.now
            self.done = self.now - self.open

    def at(self, times: list[float]) -> list[Estimate]:
        """Answer for the intervals [t, t]."""
        if times[0] == 0:
            return [
                self._certain(self.space.initial in self.now),
                *(times[1:] and self.at(times[1:])),
            ]
        flow = self._waiting(self.now)
        if decided := self._decided(flow, self.now):
            return [decided] * len(times)
        curve = Curve(flow, None, self.now.indicator(), False, times)
        return [self._reported(point) for point in self._trace(curve)]

    def until(self, ends: list[float]) -> list[Estimate]:
        """Answer for the intervals [0, t]."""
        space = self.space
        if space.initial not in self.open:
            return [self._certain(space.initial in self.done)] * len(ends)
        curve = self._within(space.among(np.array([space.initial])), None, ends)
        return [self._reported(point) for point in self._trace(curve)]

    def between(self, ends: Mapping[float, list[float]]) -> list[Estimate]:
        """Answer for the intervals from each positive time to each of its later ends."""
        flow = self._waiting(self.open | self.done)
        if decided := self._decided(flow, self.done):
            return [decided] * sum(map(len, ends.values()))

        def finish(start: float, spread: Spread) -> list[Estimate]:
            offset = self._mass(spread, self.done)
            points = [Point(offset, spread.method, 0)] * len(ends[start])
            if flow.states & self.open and not spread.cut_short:
                curve = self._within(flow.states, spread, [end - start for end in ends[start]])
                points = self._trace(replace(curve, offset=offset))
            return [self._reported(_after(spread, point)) for point in points]

        return self._from(flow, list(ends), finish)

    def from_on(self, starts: list[float]) -> list[Estimate]:
        """Answer for the intervals from each positive time on, without end."""
        analysis, settings = self.analysis, self.settings
        yes, maybe, _ = graph.outcomes(self.space, self.query)
        flow = self._waiting(yes | maybe)
        if decided := self._decided(flow, yes):
            return [decided] * len(starts)
        states = self.space.reachable(flow.states & maybe, maybe) & maybe
        if not states:
            curve = Curve(flow, None, yes.indicator(), False, starts)
            return [self._reported(point) for point in self._trace(curve)]

        def entering(spread: Spread) -> Proof:
            return lambda prover, tol: prover.entering(states, yes, spread.vector, tol)

        def finish(start: float, spread: Spread) -> list[Estimate]:
            offset = self._mass(spread, yes)
            spread.vector.multiply(states.indicator())
            if not spread.vector.sum() > 0:
                return [self._reported(_after(spread, Point(offset, spread.method, 0)))]
            plain, rate = replace(settings, tol=settings.tol / 2), analysis.rate_into(yes)
            (rest,) = accumulate(analysis, states, [rate], plain, self.monitor, spread.vector)
            if rest.needs_proof and not settings.certify:
                rest = proven(analysis, entering(spread), rest, plain, self.monitor)
            later = Interval.around(rest.value, min(rest.error or 0.0, plain.tol) / 2)
            point = _after(spread, Point(offset + later, spread.method, rest.sweeps))
            estimate = replace(self._reported(point), checked=rest.checked)
            if not rest.converged:
                estimate = replace(estimate, converged=False, error=rest.error, note=rest.note)
            if not settings.certify:
                return [estimate]

            def proof(prover: Prover, tol: float) -> Interval:
                later = entering(spread)(prover, tol / 2)
                return _after(spread, point._replace(range=offset + later)).range & PROBABILITY

            estimate = replace(estimate, needs_proof=rest.needs_proof)
            return [proven(analysis, proof, estimate, settings, self.monitor)]

        return self._from(flow, starts, finish)

    def _from(
        self, flow: Flow, times: list[float], finish: Callable[[float, Spread], list[Estimate]]
    ) -> list[Estimate]:
        """Finish from the distribution at each time; again, with all of it, for tiny values."""
        choice = Choice(flow, times[-1], self.settings, self.monitor)
        found: dict[float, list[Estimate]] = {}
        pending = times
        for missing in (_MISSING, 0.0):
            again = []
            for time, spread in zip(pending, choice.spreads(pending, missing), strict=True):
                with spread.vector:
                    found[time] = finish(time, spread)
                small = min(estimate.value for estimate in found[time]) * self.settings.tol
                if spread.missing > small / 100 and not (spread.cut_short or choice.squaring):
                    again.append(time)
            if not (pending := again):
                break
        return [estimate for time in times for estimate in found[time]]

    def _waiting(self, goal: StateSet) -> Flow:
        """Return the chain before the interval, as far as it can be in `goal` when that starts."""
        states = graph.visited(self.space, self.before)
        return Flow(self.analysis, self.space.reaching(goal & states, states))

    def _decided(self, flow: Flow, sure: StateSet) -> Estimate | None:
        if not flow.states or (flow.closed and not flow.states - sure):
            return self._certain(bool(flow.states))
        return None

    def _within(self, support: StateSet, spread: Spread | None, durations: list[float]) -> Curve:
        """Return the chance, from the open states, of the event within each duration."""
        space, start = self.space, spread and spread.vector
        if isinstance(self.query, Until):
            states = space.reachable(support & self.open, self.open) & self.open
            rate = self.analysis.rate_into(self.done)
            return Curve(Flow(self.analysis, states), start, rate, True, durations)
        flow = Flow(self.analysis, space.reachable(support & self.open, self.now) & self.now)
        if start:  # the rest is in the curve's offset
            start.multiply(self.open.indicator())
        return Curve(flow, start, flow.indicator, False, durations)

    def _mass(self, spread: Spread, states: StateSet) -> Interval:
        error = summing_error(self.space.layout) if self.settings.certify else EPSILON
        return Interval.around(spread.vector.dot(states.indicator()), error) if states else ZERO

    def _trace(self, curve: Curve) -> list[Point]:
        return Choice(curve.flow, curve.times[-1], self.settings, self.monitor).trace(curve)

    def _reported(self, point: Point) -> Estimate:
        return reported(point._replace(range=point.range & PROBABILITY), self.settings)

    def _certain(self, happens: bool) -> Estimate:
        return Estimate.exactly(float(happens))


def _after(spread: Spread, point: Point) -> Point:
    """Add the error and the work of the distribution that a point started from."""
    found = point.range * Interval.around(1, spread.relative) + Interval.around(
        0, 0, spread.missing
    )
    return Point(
        found, spread.method, spread.steps + point.steps, spread.cut_short or point.cut_short
    )
