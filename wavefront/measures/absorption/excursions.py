"""Mean rewards until a set of transient states is left, and their derivatives.

The time x spent in each state solves x Q + start = 0 within the set, which converges ever more
slowly as leaving gets rarer. So, after Heidelberger, Muppala and Trivedi, a few *anchors* are made
absorbing too. One quick solve for each gives what an *excursion* from it earns, and where it ends.
That makes a small chain on the anchors, which is eliminated. Its chance of leaving is a sum of its
own, never one minus the chance of returning.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from wavefront.kernels.sweep.tasks import System
from wavefront.matrix.expansion import rows_of
from wavefront.matrix.field import Field
from wavefront.matrix.rates import Rates
from wavefront.matrix.space import StateSet
from wavefront.measures.absorption.anchors import choose_anchors
from wavefront.measures.analysis import Analysis
from wavefront.measures.elimination import DirectSolver, Part
from wavefront.measures.estimate import Estimate
from wavefront.measures.reward import Means, Reward
from wavefront.measures.solve_log import SolveLog
from wavefront.parallel.engine import Vector
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor, silent
from wavefront.solvers.problem import Problem
from wavefront.util.arrays import Floats, Ints
from wavefront.util.units import counted


def accumulate(
    analysis: Analysis,
    states: StateSet,
    rewards: Sequence[Field],
    settings: Settings,
    monitor: Monitor = silent,
    start: Vector | None = None,
) -> list[Estimate]:
    """Return the mean rewards until `states` is left, from `start` or else the initial state."""
    log = SolveLog(analysis, replace(settings, derivatives=()), monitor)
    plain = [Reward((rate,)) for rate in rewards]
    return log.estimates(absorption_means(log, states, plain, start=start))


def absorption_means(
    log: SolveLog,
    states: StateSet,
    rewards: Sequence[Reward],
    share: float = 1.0,
    start: Vector | None = None,
    out: Vector | None = None,
) -> Means:
    """Every state must lead out of the set. `out`, if given, gets the time spent in each state."""
    means = Means.zeros(len(rewards), len(log.names))
    if not states or not (start or log.analysis.space.initial in states):
        return means
    if rows := [row for row, reward in enumerate(rewards) if not reward.vanishes(states)]:
        passage = _Passage(log, states, [rewards[row] for row in rows], share, start, out)
        means.put(rows, log.settle(states, passage.eliminate, passage.iterate))
    return means


class _Passage:
    def __init__(
        self,
        log: SolveLog,
        states: StateSet,
        rewards: Sequence[Reward],
        share: float,
        start: Vector | None,
        out: Vector | None,
    ) -> None:
        self.log, self.analysis, self.space = log, log.analysis, log.analysis.space
        self.states, self.rewards, self.share = states, rewards, share
        self.start, self.out = start, out

    def eliminate(self, indices: Ints, solver: DirectSolver) -> Means:
        source = self.start.get(indices) if self.start else 1.0 * (indices == self.space.initial)
        if self.out:
            self.out.fill(0.0)
            self.out.set(indices, solver.occupation(source))
        return solver.earned(source, np.array([reward.at(indices) for reward in self.rewards]))

    def iterate(self) -> Means:
        initial = None if self.start else self.space.initial
        anchors = choose_anchors(self.log, self._fed(self.states), self.states.size, initial)
        count, earned = len(anchors), len(self.rewards)
        origins: list[int | None] = [*anchors.tolist()]
        if self.start or not count:
            origins.append(None)
        inner = self.states - self.space.among(anchors)
        outcomes = [*self.rewards, *self._endings(anchors)]
        if count:
            self.log.outcome.notes.append(counted(count, "anchor"))
        # Each excursion enters the result's numerator and its denominator once.
        terms = count + len(origins)
        share = self.share / terms if self.log.settings.stop == "error" else self.share

        with ExitStack() as kept:
            excursions, times = [], []
            for place, origin in enumerate(origins):
                # A return to the origin only repeats the excursion, so its chance is not needed.
                wanted = dict(enumerate(outcomes))
                if origin is not None:
                    del wanted[earned + place]
                times.append(kept.enter_context(self.analysis.engine.vector()))
                excursions.append(Means.zeros(len(outcomes), len(self.log.names)))
                means = self._excursion(origin, inner, [*wanted.values()], share, times[-1])
                excursions[-1].put([*wanted], means)
                if not self.out:
                    times[-1].free()
            found = np.array([excursion.values for excursion in excursions])
            errors = np.array([excursion.errors for excursion in excursions])
            if not np.isfinite(found[..., 0]).all():
                return Means(np.full(found[0, :earned].shape, np.nan), np.full(earned, np.nan))
            values, repeats = self._joined(anchors, np.nan_to_num(found))
            values[:, np.isnan(found).any(axis=(0, 1))] = np.nan  # derivatives that were given up
            if self.out:
                self.out.combine(*zip(repeats, times, strict=True))
        error = errors[:, :earned].max(axis=0)
        if count:
            error += (terms - 1) * errors[:, earned:].max()
        return Means(values, np.maximum(error, 1e-15))

    def _fed(self, states: StateSet) -> System:
        """Return the equations of these states, fed by the start distribution."""
        system = System(self.analysis.inflow, self.analysis.exit_rates, states.indicator())
        if self.start:
            return replace(system, forcing=self.start)
        return replace(system, constant=self._point(self.space.initial))

    def _endings(self, anchors: Ints) -> list[Reward]:
        """Return the rewards that count an excursion's ending in each anchor, and outside."""
        if not len(anchors):
            return []
        targets = [*map(self._point, anchors), (self.space.everything - self.states).indicator()]
        return [Reward.entering(self.analysis, target, self.log.names) for target in targets]

    def _excursion(
        self, anchor: int | None, inner: StateSet, rewards: list[Reward], share: float, x: Vector
    ) -> Means:
        """Put into `x` the time in each state of an excursion from the anchor, or the start."""
        analysis, log, space = self.analysis, self.log, self.space
        means = Means.zeros(len(rewards), len(log.names))
        own = np.array([] if anchor is None else [anchor], np.int64)
        stay = 1 / analysis.exit_rates.at(own)
        if anchor is None:
            states, system = inner, self._fed(inner)
        else:
            states = space.reachable(origin := space.among(own), inner | origin) & inner
            _, targets, rates = rows_of(space.rates, own)
            jumps = Field.from_entries(space.layout, targets, rates * stay[0])
            active = states.indicator()
            system = System(analysis.inflow, analysis.exit_rates, active, jumps * active)
        means.values[:] = [reward.at(own) @ stay for reward in rewards]

        rows = [row for row, reward in enumerate(rewards) if states and not reward.vanishes(states)]
        if rows:
            measures = tuple(rewards[row].rate for row in rows)
            scales = tuple(abs(means.values[rows, 0]).tolist())
            # A proof covers the values, but not the times in `out`.
            suspect = self.out is not None and log.settings.stop == "error"
            problem = Problem(space, states, system, measures, scales, False, suspect=suspect)
            means.errors[rows] = log.solve(problem, x, share, ("passage", anchor))
            means.values[rows] += [x.dots(rewards[row].fields) for row in rows]
            sizes = means.values[rows, 0]
            for column, name in enumerate(log.names, 1):
                x.set(own, stay)
                with analysis.flow_slope(x, name, system.active) as forcing:
                    x.set(own, 0.0)
                    slopes = log.slopes(problem, x, forcing, name, sizes, share)
                means.values[rows, column] += slopes
        x.set(own, stay)
        return means

    def _joined(self, anchors: Ints, found: Floats) -> tuple[Floats, Floats]:
        """Return the rewards' means, and how often each excursion is made.

        `found` is by excursion, reward or ending, and derivative.
        """
        count, earned = len(anchors), len(self.rewards)
        if not count:
            return found[0], np.ones(1)

        def part(column: int) -> Part:
            moves = found[:count, earned:, column]
            return Rates.from_dense(moves[:, :count]), moves[:, count]

        chain = DirectSolver(part(0), [part(column) for column in range(1, found.shape[2])])
        source = np.eye(count)[0]
        if self.start:
            source = self.start.get(anchors) + found[-1, earned:-1, 0]
        values = chain.earned(source, found[:count, :earned].transpose(1, 2, 0)).values
        repeats = chain.occupation(source)
        if self.start:
            return values + found[-1, :earned], np.append(repeats, 1.0)
        return values, repeats

    def _point(self, state: int) -> Field:
        return Field.from_entries(self.space.layout, np.array([state]), 1.0)
