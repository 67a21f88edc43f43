"""Transient states of many strongly connected components, eliminated in topological order.

A *stage* is a run of components. It is listed, eliminated and dropped, and only its flows into
later stages are kept, as wide numbers. So nothing is subtracted and nothing underflows, and the
result is as accurate as if all states were eliminated at once. The first rank does the work.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np

from wavefront.matrix.ragged import add_up
from wavefront.matrix.rates import Numbers, Rates
from wavefront.matrix.rows import Rows
from wavefront.matrix.space import StateSet, StateSpace, transitions_from
from wavefront.measures.analysis import Analysis
from wavefront.measures.elimination import STEP, cancellation
from wavefront.measures.reward import Means, Reward
from wavefront.parallel.engine import Vector
from wavefront.solvers import policy
from wavefront.solvers.direct import gth
from wavefront.solvers.direct.components import Components, find_components
from wavefront.solvers.direct.fronts import add_flows
from wavefront.solvers.direct.watching import Watch
from wavefront.util.arrays import Floats, Ints
from wavefront.util.memory import require_memory

_JOINED, _ABREAST = 4096, 16384  # states in a stage; see `Components.stages`
_BYTES_PER_TRANSITION = 200  # of a stage, listed and ordered
_ACTIVITY = "eliminating in topological order"


@dataclass(frozen=True, slots=True, eq=False)
class _Stage:
    """Some states, ascending, with the transitions from them. A row is a place in `indices`."""

    indices: Ints
    rates: Rates  # among them
    exit_row: Ints
    exit_target: Ints  # a state's index
    exit_rate: Numbers

    @staticmethod
    def of(indices: Ints, row: Ints, target: Ints, value: Numbers) -> _Stage:
        column = np.searchsorted(indices, target)
        out = indices.take(column, mode="clip") != target
        rates = Rates(len(indices), row[~out], column[~out], value[~out])
        return _Stage(indices, rates, row[out], target[out], value[out])

    @property
    def leak(self) -> Numbers:
        return add_up(self.exit_row, self.exit_rate, self.rates.size)


class _Planner:
    """What lists a stage and orders it, within the policy's limits."""

    def __init__(self, space: StateSpace, states: int, insist: bool) -> None:
        self.rows = Rows(space.rates)
        self._space, self._limits = space, partial(policy.stage_limits, states, insist)
        self._last: tuple[Rates, gth.Plan] | None = None

    def planned(self, indices: Ints, watch: Watch | None) -> tuple[_Stage, gth.Plan] | None:
        """Return None if eliminating these states is too dear."""
        transitions = transitions_from(self._space, len(indices))
        require_memory(_BYTES_PER_TRANSITION * transitions, "listing a component")
        stage = _Stage.of(indices, *self.rows.of(indices))
        rates = stage.rates
        if not (self._last and _same_graph(self._last[0], rates)):  # rounds are often alike
            work, nbytes = self._limits(rates.size, len(rates.row) + len(stage.exit_row))
            plan = gth.plan(rates, work, watch)
            if plan is None or plan.nbytes > nbytes:
                return None
            require_memory(2.5 * plan.nbytes, "elimination")
            self._last = rates, plan
        return stage, self._last[1]


def find_stages(analysis: Analysis, states: StateSet, insist: bool, watch: Watch) -> Stages | None:
    """Return the stages of transient states, unless a component is too large or too dear.

    Short of `insist`, a chain that one sweep solves is refused too, and so is a dearer component.
    """
    space, largest, refused = analysis.space, policy.largest_staged(states.size), analysis.unstaged
    if not insist and refused and refused.size == states.size and not refused - states:
        return None
    if _begins_large(space, states, largest) or (not insist and space.rates.triangular):
        return None
    planner = _Planner(space, states.size, insist)

    def admit(indices: Ints) -> bool:
        return len(indices) <= _JOINED or bool(planner.planned(indices, watch))

    if components := find_components(planner.rows, states.indicator(), largest, admit, watch):
        return Stages(analysis, components, planner, watch)
    analysis.unstaged = states
    return None


class Stages:
    """The solves on transient states, a stage at a time. Each gives up at one that is too dear."""

    def __init__(
        self, analysis: Analysis, components: Components, planner: _Planner, watch: Watch
    ) -> None:
        self.passes = 1.0  # over the transitions, of which the search was the first
        self.note = f"{len(components.order):,} components, in topological order"
        self._analysis, self._components = analysis, components
        self._planner, self._watch = planner, watch
        self._size, self._cuts = len(components.states), components.stages(_JOINED, _ABREAST)

    @property
    def rounding(self) -> float:
        """The relative error of a solution. Like stages round alike, so theirs add up in full."""
        return 4e-16 * (2 + math.sqrt(self._size) + len(self._cuts))

    def earned(
        self,
        start: Vector | None,
        rewards: Sequence[Reward],
        names: Sequence[str],
        out: Vector | None,
    ) -> Means | None:
        """Return the mean rewards until the states are left.

        The chain begins with the distribution `start`, or in its initial state. `out` gets the time
        in each state.
        """

        def weights(indices: Ints) -> Floats:
            rows = np.array([reward.at(indices) for reward in rewards])
            return np.concatenate([rows, abs(rows[:, :1])], axis=1)

        if (totals := self._forward(start, weights, out)) is None:
            return None
        totals = totals.reshape(len(rewards), -1)
        values = totals[:, :-1]
        for column, name in enumerate(names, 1):
            slopes = Rows(self._analysis.rate_slope(name))
            self.passes += 1
            if step := self._analysis.engine.once(partial(self._step, slopes), "stage step"):
                found = self._forward(start, lambda at: weights(at)[:, 0], None, (slopes, step))
                if found is None:
                    return None
                values[:, column] += found / step
        return Means(values, self.rounding * cancellation(values[:, 0], totals[:, -1]))

    def expectation(self, reward: Vector, h: Vector) -> bool:
        """Put into `h`, which is 0, the mean reward from each state; return False to give up."""

        def solve(stage: _Stage, plan: gth.Plan, watch: Watch | None) -> Floats:
            later = stage.exit_rate * h.get(stage.exit_target)
            given = reward.get(stage.indices) + add_up(stage.exit_row, later, stage.rates.size)
            h.set(stage.indices, gth.expectation(stage.rates, stage.leak, given, plan, watch))
            return np.zeros(0)

        return self._pass(solve, backward=True) is not None

    def _forward(
        self,
        start: Vector | None,
        weights: Callable[[Ints], Floats],
        out: Vector | None,
        stepped: tuple[Rows, float] | None = None,
    ) -> Floats | None:
        """Return the dots of the times with the weights.

        With the rates' derivatives and a step, return the imaginary parts; see `elimination`.
        """
        engine, vectors = self._analysis.engine, 3 if stepped else 2

        def solve(stage: _Stage, plan: gth.Plan, watch: Watch | None) -> Floats:
            indices = stage.indices
            if stepped:
                row, target, slope = stepped[0].of(indices)
                both = self._planner.rows.of(indices), (row, target, 1j * stepped[1] * slope)
                row, target, value = (np.append(*pair) for pair in zip(*both, strict=True))
                stage = _Stage.of(indices, row, target, value)
            targets, place = np.unique(stage.exit_target, return_inverse=True)
            flows, powers = inflow.get(np.concatenate([indices, targets]))
            own, later = ((flows[at], powers[at]) for at in np.s_[: len(indices), len(indices) :])
            x, powers = gth.wide_occupation(stage.rates, stage.leak, *own, plan, watch)
            add_flows(x, powers, stage.exit_row, stage.exit_rate, place, *later)
            inflow.set(targets, *later)
            if out:
                out.set(indices, gth.plain(x, powers))
            rows = weights(indices).reshape(-1, len(indices))
            totals = gth.plain(x * rows, powers).sum(axis=1)
            return totals.imag if stepped else totals

        engine.require(vectors)
        with ExitStack() as stack:
            inflow = _WideVector(*(stack.enter_context(engine.vector()) for _ in range(vectors)))
            if start:
                inflow.real.combine((1.0, start))
            else:
                inflow.real.set([self._analysis.space.initial], 1.0)
            if out:
                out.fill(0.0)
            return self._pass(solve, backward=False)

    def _pass(
        self, solve: Callable[[_Stage, gth.Plan, Watch | None], Floats], backward: bool
    ) -> Floats | None:
        """Solve each stage in turn, and add up the results. A dear stage is tried in halves."""
        engine, components, turn = self._analysis.engine, self._components, 1 if backward else -1
        waiting, done, found = self._cuts[::turn], 0, []

        def watch(phase: str, share: float) -> None:
            self._watch(f"{_ACTIVITY}; {phase}, {share:.0%}", done / self._size)

        def run(first: int, end: int) -> Floats | None:
            self._watch(_ACTIVITY, done / self._size)
            indices = components.indices(first, end)
            own = watch if len(indices) > _ABREAST else None
            planned = self._planner.planned(indices, own)
            with np.errstate(all="ignore"):
                return solve(*planned, own) if planned else None

        while waiting:
            first, end = waiting.pop()
            if (result := engine.once(partial(run, first, end), "stage", first, end)) is not None:
                found.append(result)
                done += int(components.before[end] - components.before[first])
            elif end - first > 1:
                middle = (first + end) // 2
                waiting += [(first, middle), (middle, end)][::turn]
            else:
                break
            engine.checkpoint()
        self.passes += done / self._size
        with np.errstate(all="ignore"):
            return np.sum(found, axis=0) if done == self._size else None

    def _step(self, slopes: Rows) -> float:
        """Return the factor that makes every slope far smaller than every rate; 0 if all are 0."""
        least, steepest = math.inf, 0.0
        for first, end in self._cuts:
            self._watch("scaling a derivative", self._components.before[first] / self._size)
            indices = self._components.indices(first, end)
            least = min(least, self._planner.rows.of(indices)[2].min())
            steepest = max(steepest, np.abs(slopes.of(indices)[2]).max(initial=0))
        return float(STEP * least / steepest) if steepest else 0.0


@dataclass(frozen=True, slots=True, eq=False)
class _WideVector:
    """A wide number for each state, in vectors that a checkpoint saves."""

    powers: Vector
    real: Vector
    imaginary: Vector | None = None

    def get(self, indices: Ints) -> tuple[Numbers, Ints]:
        x: Numbers = self.real.get(indices)
        if self.imaginary:
            x = x + 1j * self.imaginary.get(indices)
        return x, self.powers.get(indices).astype(np.int32)

    def set(self, indices: Ints, x: Numbers, powers: Ints) -> None:
        self.powers.set(indices, powers)
        self.real.set(indices, x.real)
        if self.imaginary:
            self.imaginary.set(indices, x.imag)


def _begins_large(space: StateSpace, states: StateSet, largest: int) -> bool:
    """Tell, with no state listed, whether more than so many states lead back to the start."""
    if space.initial not in states:
        return False
    return space.reaching(space.among(np.array([space.initial])), states).size > largest


def _same_graph(a: Rates, b: Rates) -> bool:
    return a.size == b.size and np.array_equal(a.row, b.row) and np.array_equal(a.column, b.column)
