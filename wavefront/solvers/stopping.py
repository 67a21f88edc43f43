"""The stopping rules. Each watches the steps' figures, and says how far off the iterate seems."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from wavefront.kernels.sweep.tasks import Figures
from wavefront.settings import Settings
from wavefront.solvers.problem import Problem
from wavefront.util.arrays import Floats

EPSILON = float(np.finfo(float).eps)
NOISE = 32 * EPSILON  # a relative change below this may be rounding alone
_TRAVELLING = 5e-4
_CREDIT = 0.2  # changes that cancel in a measure are still counted at this share


class History:
    """For each step since the method last changed, each measure's value and relative movement.

    A movement is a sum of magnitudes, so nothing cancels in it. The last column is the vector's.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._scales = np.append(problem.scales or np.zeros(len(problem.measures)), 0.0)
        self._table = np.empty((2, 64, len(self._scales)))
        self.steps = 0
        self.stride = 1  # the sweeps in a step, each of which adds its rounding to the movement
        self.last: Figures | None = None

    @property
    def values(self) -> Floats:
        """By step: each measure, and last the vector's total."""
        return self._table[0, : self.steps]

    @property
    def moves(self) -> Floats:
        """By step: how far each of them moved, relatively."""
        return self._table[1, : self.steps]

    @property
    def wanted(self) -> slice:
        """The columns whose errors count."""
        return slice(len(self._problem.measures) or 1)

    @property
    def movement(self) -> float:
        """The vector's in the last step; infinity before the first."""
        return float(self.moves[-1, -1]) if self.steps else math.inf

    def clear(self) -> None:
        self.steps = 0

    def extend(self, steps: Sequence[Figures]) -> None:
        values = np.array([[*step.dots, step.total] for step in steps])
        changes = np.array([[*step.dot_changes, step.change] for step in steps])
        size = np.abs(values) + self._scales
        moves = np.divide(changes, size, out=1.0 * (changes > 0), where=size > 0)
        if self._problem.homogeneous:
            values[:, :-1] /= values[:, -1:]
            moves[:, :-1] += moves[:, -1:]
        # A measure is not yet known to be 0 while values still spread to new states.
        spreading = np.array([step.relative_change >= 1 for step in steps])
        moves[(size == 0) & spreading[:, None] & (not self._problem.homogeneous)] = 1
        while self.steps + len(steps) > self._table.shape[1]:
            self._table = np.concatenate([self._table, self._table], axis=1)
        self._table[:, self.steps : self.steps + len(steps)] = values, moves
        self.steps, self.last = self.steps + len(steps), steps[-1]

    def relative(self, differences: Floats) -> Floats:
        """Relate differences of values to the latest values."""
        size = np.abs(self.values[-1]) + self._scales
        return np.divide(np.abs(differences), size, out=1.0 * (differences != 0), where=size > 0)

    def decay(self, window: int) -> tuple[Floats, Floats]:
        """Return the movement in the last so many steps, and its ratio to that in those before."""
        late = self.moves[-window:].sum(axis=0)
        early = self.moves[-2 * window : -window].sum(axis=0)
        return late, np.divide(late, early, out=np.where(late > 0, np.inf, 0), where=early > 0)

    def steps_to_gain(self, factor: float) -> float:
        """Estimate the steps in which the movements shrink by this factor."""
        if self.steps < 2:
            return math.inf
        window = max(1, self.steps // 4)
        ratio = float(self.decay(window)[1][self.wanted].max())
        if ratio >= 1 or not math.isfinite(factor):
            return math.inf
        return window * math.log(max(factor, 1)) / -math.log(max(ratio, EPSILON))

    def rate(self) -> float:
        """Return the factor by which the vector's movement has lately shrunk in a step."""
        window = max(1, min(self.steps // 3, 12))
        return float(self.decay(window)[1][-1] ** (1 / window))

    def travels(self) -> bool:
        """Whether much mass moves at an even pace: it is on its way, and will arrive."""
        return self.movement > _TRAVELLING and abs(self.rate() - 1) < 0.03 and not self.oscillates()

    def oscillates(self) -> bool:
        """Whether the vector moves without going anywhere."""
        recent = self.values[self.steps // 2 :]
        gross = self.relative(np.abs(np.diff(recent, axis=0)).sum(axis=0))
        moved = self.moves[self.steps // 2 :].sum(axis=0)
        seen = gross > 1e-6 * moved
        drifts = self.relative(recent[-1] - recent[0]) > gross / 4
        return bool(moved[-1] > NOISE * len(recent) and not (seen.any() and drifts[seen].all()))


class Rule(ABC):
    """A stopping rule: a figure, taken from the history, that must fall to the tolerance."""

    guarded = False  # whether the lumped chains must agree before the solve stops

    def __init__(self, history: History, tol: float) -> None:
        self.history, self.tol = history, tol
        self.persistence = 0.0  # from an earlier course: the error over one step's movement

    @abstractmethod
    def figures(self) -> Floats:
        """Return what must fall to the tolerance, for each wanted column; infinity if unknown."""


class RelativeChange(Rule):
    """The largest relative change of an entry."""

    def figures(self) -> Floats:
        history = self.history
        change = history.last.relative_change if history.last and history.steps else math.inf
        return np.full(history.wanted.stop, change)


class MeasureChange(Rule):
    """The largest relative change of a measure in three steps running, as in Suñé et al."""

    def figures(self) -> Floats:
        history = self.history
        if history.steps < 4:
            return np.full(history.wanted.stop, math.inf)
        changes = history.relative(np.abs(np.diff(history.values[-4:], axis=0)).max(axis=0))
        unknown = history.values[-1] == 0
        unknown[-1] = True
        return np.where(unknown, history.moves[-3:].max(axis=0), changes)[history.wanted]


class EstimatedError(Rule):
    """The movement still to come, if it keeps shrinking as it has.

    Sums over windows smooth oscillation, and the worse of a short and a long window notices a
    slower mode early. A plateau gives infinity. At the level of rounding no rate can be seen, so
    the last one that was seen is used.
    """

    guarded = True

    def __init__(self, history: History, tol: float) -> None:
        super().__init__(history, tol)
        self._amplification = np.ones(history.moves.shape[1])

    def figures(self) -> Floats:
        history = self.history
        if history.steps < 2:
            return np.full(history.wanted.stop, math.inf)
        window = max(3, history.steps // 8)
        level = history.moves[-window:].mean(axis=0)
        errors = np.full(len(level), math.inf)
        if history.steps >= 2 * window:
            errors = np.maximum(self._tail(window), self._tail(max(2, window // 3)))
            clear = np.isfinite(errors) & (level > 32 * NOISE)
            self._amplification[clear] = np.maximum(1, errors[clear] / level[clear])
            errors = np.maximum(errors, self.persistence * history.moves[-1])
            recent = history.values[-window - 1 :]
            net = history.relative(np.abs(recent - recent[-1]).max(axis=0))
            credit = np.clip(2 * net / np.maximum(window * level, EPSILON), _CREDIT, 1)
            errors[:-1] *= credit[:-1]
        latest = history.moves[-2:].max(axis=0)
        floor = self._amplification * np.maximum(latest, EPSILON)
        rounded = latest <= NOISE * history.stride
        errors = np.where(rounded, floor, np.maximum(errors, self._amplification * EPSILON))
        return errors[history.wanted]

    def _tail(self, window: int) -> Floats:
        late, ratio = self.history.decay(window)
        slowest = np.maximum(ratio, np.where(late[-1] > window * NOISE, ratio[-1], 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(slowest < 1, late * slowest / (1 - slowest), math.inf)


def stopping_rule(history: History, settings: Settings) -> Rule:
    """Return the rule that --stop names."""
    rules: dict[str, type[Rule]] = {
        "error": EstimatedError,
        "relative": RelativeChange,
        "measure": MeasureChange,
    }
    return rules[settings.stop](history, settings.tol)
