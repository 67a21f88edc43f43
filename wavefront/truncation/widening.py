"""Widening a cut until it is wide enough for some queries, or until that is seen to be hopeless.

Every choice follows from the model and the solves' results, so a checkpoint can replay it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from wavefront.checking.result import Truncation
from wavefront.errors import TooLargeError
from wavefront.language import queries
from wavefront.language.model import Model
from wavefront.language.queries import Query
from wavefront.solvers.driver.monitor import Monitor
from wavefront.truncation.box import Box, Side
from wavefront.truncation.conditions import all_of
from wavefront.truncation.cut import (
    Analyse,
    absorbing_cut,
    lasting_cut,
    ranges_reached,
    restarting_cut,
)
from wavefront.truncation.outlook import Outlook, landmarks_of
from wavefront.truncation.questions import decided, horizon, is_long_run
from wavefront.truncation.reading import Reading, limited, read
from wavefront.truncation.tracking import CONFIRMING, Scout, Settling, Tracker

# An effort is a number of states. With a bound on time it grows with the jumps in that time.
_JUMPS, _MOST_JUMPS = 1000, 1e6  # that cost as much as a solve; beyond, stiff methods take over
_PATIENCE, _FEWEST_CUTS = 20_000, 3  # nothing is given up sooner
_MODEST, _NEAR = 5e6, 4  # an effort, and a growth, that are always worth trying
_UTMOST = 1e8  # the effort that is worth trying if the rates promise an end
_OVERRUN, _DIFFUSING = 3, 64  # how far a promise may be overrun; the promise without any drift
_LEAST_STEP, _MOST_STEP, _CHEAP_STEP, _MOST_GROWTH = 1.1, 2, 4, 8  # of a reach; of the states
_FULL = 1e-3  # a loss that shows where the chain dwells, and no longer a tail
_PAST = 2  # how far to go past the reach at which the drift turns back
_FAR_SWEEPS = 300
_FAR_STATES, _FAR_GROWTH = 2**15, 1.5  # of a last look, and the least that makes one worth while


class Part(NamedTuple):
    """A cut that was solved."""

    finite: Model
    box: Box
    states: int
    ranges: Mapping[str, tuple[int, int]]

    def truncation(self, lost: float) -> Truncation:
        return Truncation(self.ranges, lost)


class Widening:
    """The search for one kind of cut: for the long run, or else for all other queries.

    `needed` tells whether a query's estimate could still change a result. `eager` queries are in
    thresholds, which a wide bound may decide.
    """

    def __init__(
        self,
        model: Model,
        analyse: Analyse,
        monitor: Monitor,
        needed: Callable[[Query], bool],
        eager: set[Query],
    ) -> None:
        self._model, self._analyse, self._monitor = model, analyse, monitor
        self._needed, self._eager = needed, eager
        self._promises: dict[tuple[Query, Side, frozenset[Side]], float] = {}
        self._cuts = 0
        self.parts: dict[Query, Part] = {}  # the cut on which each query ended

    def run(self, trackers: Sequence[Tracker], box: Box) -> None:
        """Follow the queries to their ends, from this box on."""
        if trackers and is_long_run(trackers[0].query) and len(box.variables) > 1:
            scout = Scout(trackers[0].settings, self._model.scope)
            self._follow([scout], box)
            box = (part := self.parts[scout.query]).box
            for each in trackers:
                each.sweeps, each.lost, self.parts[each.query] = scout.sweeps, scout.lost, part
                if scout.failed:
                    each.fail(scout.estimate.note)
            trackers = [] if scout.failed else trackers
        self._follow(trackers, box)
        doubted = [each for each in trackers if isinstance(each, Settling) and _is_open(each)]
        if doubted:
            self._look_far(doubted)

    def _follow(self, trackers: Sequence[Tracker], box: Box) -> None:
        while trackers:
            try:
                solved = self._solve(trackers, box)
            except TooLargeError as error:
                if not all(each.wanted for each in trackers):
                    raise
                for each in trackers:
                    each.fail(f"{self._growing(each, max(each.wanted))}, and then {error}")
                return
            for each in trackers:
                self._take(each, solved)
            trackers, box = self._next(trackers, solved)

    def _look_far(self, trackers: Sequence[Settling]) -> None:
        """While cuts are cheap, try a much wider one. A rare mode may show there."""
        parts = [self.parts[each.query] for each in trackers]
        widest = max(parts, key=lambda part: part.states)
        sides = {side for each in trackers for side in each.losses}
        growth = (_FAR_STATES / widest.states) ** (1 / len({side.variable for side in sides}))
        if growth < _FAR_GROWTH:
            return
        reach = {side: max(part.box.reach[side] for part in parts) for side in widest.box.reach}
        for side in sides:
            ceiling = min(each.ceiling(side) for each in trackers)
            reach[side] = max(reach[side], int(min(growth * reach[side], ceiling)))
        try:
            solved = self._solve(trackers, widest.box.widened(reach), _FAR_SWEEPS)
        except TooLargeError:
            return
        unsettled = []
        for each, part in zip(trackers, parts, strict=True):
            accepted = each.estimate, each.lost
            self._take(each, solved)
            if each.estimate.converged and each.flattened:
                each.reopen(solved.part.box, solved.readings[each.query].lost)
            if each.wanted:
                unsettled.append(each)
            else:  # also if the wide cut was too hard to solve
                (each.estimate, each.lost), self.parts[each.query] = accepted, part
        self._follow(*self._next(unsettled, solved))

    def _solve(self, trackers: Sequence[Tracker], box: Box, sweeps: float = math.inf) -> _Solved:
        model, asked = (
            self._model,
            {each.query: limited(each.settings, sweeps) for each in trackers},
        )
        if isinstance(trackers[0], Scout):
            cut = restarting_cut(model, box, self._analyse)
        elif is_long_run(trackers[0].query):
            cut = lasting_cut(model, box, self._analyse)
        else:
            cut = absorbing_cut(model, box, all_of(*map(decided, asked)), self._analyse)
        self._cuts += 1
        readings = read(cut, asked, self._eager, self._monitor)
        conditions = [each for query in asked for each in queries.conditions(query).values()]
        landmarks = landmarks_of(model, conditions)
        outlooks = {
            side: Outlook(model, box, side, cut.rows(side), landmarks) for side in cut.edges
        }
        part = Part(cut.finite, box, cut.space.layout.states, ranges_reached(cut.space, box))
        return _Solved(part, readings, outlooks, cut.analysis.exit_rates.extremes()[1])

    def _take(self, tracker: Tracker, solved: _Solved) -> None:
        self.parts[tracker.query] = solved.part
        tracker.take(solved.part.box, solved.readings[tracker.query], solved.outlooks)

    def _next(self, trackers: Sequence[Tracker], solved: _Solved) -> tuple[list[Tracker], Box]:
        """Return the queries that go on, and the box that they ask for."""
        box, pending = solved.part.box, []
        reach = dict(box.reach)
        for each in (each for each in trackers if each.wanted and self._needed(each.query)):
            steps = self._steps(each, solved)
            stuck = [side for side, step in steps.items() if step < _LEAST_STEP * box.reach[side]]
            if side := next(iter(stuck), None) or self._hopeless(each, solved):
                each.fail(self._given_up(each, side, solved))
                continue
            pending.append(each)
            reach |= {side: max(step, reach[side]) for side, step in steps.items()}
        return pending, box.widened(reach)

    def _steps(self, tracker: Tracker, solved: _Solved) -> dict[Side, int]:
        """Go towards each forecast, but not so far that a wrong one would cost much."""
        cheap = horizon(tracker.query) == math.inf and solved.part.states < _PATIENCE
        most = _CHEAP_STEP if cheap else _MOST_STEP
        growing = {side.variable for side in tracker.wanted}
        most, steps = min(most, _MOST_GROWTH ** (1 / len(growing))), {}
        for side, forecast in tracker.wanted.items():
            reach, outlook = solved.part.box.reach[side], solved.outlooks[side]
            full, timed = tracker.losses[side].amount > _FULL, horizon(tracker.query) < math.inf
            if math.isnan(forecast) and solved.part.states > _PATIENCE / _MOST_GROWTH:
                if not (full and timed):
                    forecast = CONFIRMING * reach  # enough to see how the loss falls
            elif full and not timed:
                forecast = min(forecast, _PAST * max(reach, outlook.relief(decided(tracker.query))))
            step = max(forecast if forecast < most * reach else most * reach, _LEAST_STEP * reach)
            affordable = solved.part.states * outlook.landing / reach <= _UTMOST
            if isinstance(tracker, Settling) and affordable:
                step = max(step, outlook.landing)
            steps[side] = min(math.ceil(step), outlook.ceiling(tracker.reward))
        return steps

    def _hopeless(self, tracker: Tracker, solved: _Solved) -> Side | None:
        """Name a side whose loss will not be small on any cut that can be solved."""
        part, time = solved.part, horizon(tracker.query)
        effort = self._effort(part.states, solved.fastest, time)
        if effort < _PATIENCE or self._cuts < _FEWEST_CUTS:
            return None
        growth = {side: reach / part.box.reach[side] for side, reach in tracker.wanted.items()}
        stalled = [side for side, own in growth.items() if own > max(_NEAR, _MODEST / effort)]
        for side in sorted(stalled, key=lambda side: -tracker.losses[side].amount):
            outlook, reach, fastest = solved.outlooks[side], part.box.reach[side], solved.fastest
            if tracker.resurges(side):
                return side
            if outlook.landing > 2 * reach:
                relief = float(outlook.landing)
            elif time == math.inf:
                relief = outlook.relief(decided(tracker.query))
            elif isinstance(tracker, Settling) and outlook.explodes():
                return side
            else:
                relief, fastest = outlook.arrival(time)
                relief = _DIFFUSING * reach if relief == reach else relief
                relief = min(relief, outlook.deciding(decided(tracker.query)))
            # The first promise counts, or a side could be promised an end for ever.
            promised = self._promises.setdefault((tracker.query, side, frozenset(stalled)), relief)
            final = self._effort(part.states * promised / reach, fastest, time)
            if reach > _OVERRUN * promised or final > _UTMOST:
                return side
        return None

    def _effort(self, states: float, fastest: float, time: float) -> float:
        jumps = time * (1.0 if self._model.scope.discrete else fastest) if time < math.inf else 0
        return states * max(1.0, min(jumps, _MOST_JUMPS) / _JUMPS)

    def _growing(self, tracker: Tracker, side: Side) -> str:
        name = self._model.scope.variables[side.variable].name
        limit = self.parts[tracker.query].box.limit(side)
        return f"{name} keeps {'growing' if side.sign > 0 else 'falling'}: it was cut at {limit:,}"

    def _given_up(self, tracker: Tracker, side: Side, solved: _Solved) -> str:
        losses, timed = tracker.losses[side], horizon(tracker.query) < math.inf
        if timed and solved.outlooks[side].explodes():
            cause = "and its rates grow so fast that the chain explodes"
        elif not losses.falls:
            cause = f"which loses a probability of {losses.amount:.2g}, as narrower cuts did"
            cause += "; ask for a shorter time" if timed else "; the chain may be unstable"
        elif tracker.resurges(side):
            cause = "but further out the model behaves in another way; the chain may be unstable"
        else:
            cause = "and its tail falls too slowly for the tolerance"
            cause += "" if queries.is_probability(tracker.query) else "; the value may be infinite"
        known = f"; {tracker.estimate.note}" if tracker.estimate.note else ""
        return f"{self._growing(tracker, side)}, {cause}{known}"


class _Solved(NamedTuple):
    part: Part
    readings: dict[Query, Reading]
    outlooks: dict[Side, Outlook]
    fastest: float  # the greatest exit rate


def _is_open(tracker: Tracker) -> bool:
    """Whether an accepted value covers all time, in which even the rarest path may count."""
    projected = tracker.estimate.converged and not tracker.whole
    return projected and horizon(tracker.query) == math.inf
