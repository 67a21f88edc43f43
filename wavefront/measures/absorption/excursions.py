"""Excursions: the chain's paths from a state until it enters an anchor or fails.

This is step 1 of the methods in `acceleration`. The time spent in each state solves equation (7),
the continuous-time form of (4), and its dots with rewards give t by (5) and H by (6).
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from wavefront.kernels.sweep.tasks import System
from wavefront.matrix.expansion import rows_of
from wavefront.matrix.field import Field
from wavefront.matrix.space import StateSet, StateSpace
from wavefront.measures.reward import Means, Reward
from wavefront.measures.solve_log import SolveLog
from wavefront.parallel.engine import Vector
from wavefront.solvers.problem import Problem
from wavefront.util.arrays import Floats, Ints
from wavefront.util.units import counted


@dataclass(frozen=True, eq=False)
class Absorption:
    """The problem of finding mean rewards until a set of states, all transient, is left."""

    log: SolveLog
    states: StateSet
    rewards: Sequence[Reward]
    share: float  # of the tolerance
    start: Vector | None  # a distribution; None for the initial state
    out: Vector | None  # gets the time spent in each state
    vectors: ExitStack = field(default_factory=ExitStack)  # frees those of the excursions

    def system(self, states: StateSet) -> System:
        """Return the equations x Q + start = 0 in these states."""
        analysis = self.log.analysis
        system = System(analysis.inflow, analysis.exit_rates, states.indicator())
        if self.start:
            return replace(system, forcing=self.start)
        return replace(system, constant=_point(analysis.space, analysis.space.initial))

    def unknown(self) -> Means:
        """Return the result of solves that gave no number."""
        values, errors = Means.zeros(len(self.rewards), len(self.log.names))
        return Means(values + np.nan, errors + np.nan)


class Excursions:
    """The solved excursions from each anchor, and last from the start unless that is an anchor.

    `t` is what one earns, by reward, derivative and excursion. `H` is its chance of ending in each
    anchor, by excursion, anchor and derivative; `failure` that of ending outside the states.
    """

    def __init__(self, problem: Absorption, anchors: Ints) -> None:
        log, space, earned = problem.log, problem.log.analysis.space, len(problem.rewards)
        origins: list[int | None] = [*anchors.tolist()]
        if problem.start or not origins:
            origins.append(None)
        self._problem, self._inner = problem, problem.states - space.among(anchors)
        rewards = [*problem.rewards]
        if len(anchors):
            ends = [_point(space, anchor) for anchor in anchors]
            ends.append((space.everything - problem.states).indicator())
            rewards += [Reward.entering(log.analysis, end, log.names) for end in ends]
            log.outcome.notes.append(counted(len(anchors), "anchor"))
        # Each excursion enters the result's numerator and its denominator once.
        terms = len(anchors) + len(origins)
        self._share = problem.share / terms if log.settings.stop == "error" else problem.share

        found = np.zeros((len(origins), len(rewards), 1 + len(log.names)))
        errors, self._times = np.zeros(found.shape[:2]), []
        for i, origin in enumerate(origins):
            # A return to the origin only repeats the excursion, so its chance is not needed.
            rows = [row for row in range(len(rewards)) if origin is None or row != earned + i]
            self._times.append(x := problem.vectors.enter_context(log.analysis.engine.vector()))
            found[i, rows], errors[i, rows] = self._solve(origin, [rewards[k] for k in rows], x)
            if not problem.out:
                x.free()
        self.finite = np.isfinite(found[..., 0]).all()
        self._given_up = np.isnan(found).any(axis=(0, 1))  # by derivative
        ending = errors[:, earned:].max(initial=0)
        self._error = errors[:, :earned].max(axis=0) + (terms - 1) * ending
        found = np.nan_to_num(found)
        self.t = found[:, :earned].transpose(1, 2, 0)
        self.H, self.failure = found[:, earned:-1], found[:, -1]

    def means(self, values: Floats, repeats: Floats) -> Means:
        """Add errors to the values, and fill `out` from how often each excursion is made."""
        values[:, self._given_up] = np.nan
        if self._problem.out:
            self._problem.out.combine(*zip(repeats, self._times, strict=True))
        return Means(values, np.maximum(self._error, 1e-15))

    def _solve(self, anchor: int | None, rewards: list[Reward], x: Vector) -> Means:
        """Put into `x` the time in each state of an excursion from the anchor, or the start."""
        log, inner, share = self._problem.log, self._inner, self._share
        analysis, space = log.analysis, log.analysis.space
        means = Means.zeros(len(rewards), len(log.names))
        own = np.array([] if anchor is None else [anchor], np.int64)
        stay = 1 / analysis.exit_rates.at(own)
        if anchor is None:
            states, system = inner, self._problem.system(inner)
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
            suspect = self._problem.out is not None and log.settings.stop == "error"
            given = space, states, system, lambda: analysis.outflow
            problem = Problem(*given, measures, scales, closed=False, suspect=suspect)
            means.errors[rows] = log.solve(problem, x, share, ("absorption", anchor))
            means.values[rows] += [x.dots(rewards[row].fields) for row in rows]
            sizes = means.values[rows, 0]
            for column, name in enumerate(log.names, 1):  # equation (29)
                x.set(own, stay)
                with analysis.flow_slope(x, name, system.active) as forcing:
                    x.set(own, 0.0)
                    slopes = log.slopes(problem, x, forcing, name, sizes, share)
                means.values[rows, column] += slopes
        x.set(own, stay)
        return means


def _point(space: StateSpace, state: int) -> Field:
    return Field.from_entries(space.layout, np.array([state]), 1.0)
