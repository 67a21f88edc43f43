"""The loop around a method: it steps, watches, checks the result, and names why it stopped."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wavefront.matrix.sweep import Figures
from wavefront.parallel.vector import Vector
from wavefront.settings import Settings
from wavefront.solvers.correction import TINY
from wavefront.solvers.guard import Correction, Guard
from wavefront.solvers.method import Method, Stalled
from wavefront.solvers.monitor import Monitor, Progress
from wavefront.solvers.problem import Problem, Reason
from wavefront.solvers.rounds import Rounds
from wavefront.solvers.stopping import History, stopping_rule

OVERLAPPED = 8  # sweeps in one call, so that ranks need not wait for each other between them
_QUICK = 200_000  # transitions; on a smaller chain, Python's share of a sweep calls for more
_RANGE = 2.0**32  # a homogeneous iterate's total is kept within this factor of 1
_HUGE = 1e300
_NEAR = 10  # a mismatch of up to so many tolerances is first left to a few more sweeps


class Ending(NamedTuple):
    reason: Reason
    detail: str = ""


Pilot = Callable[["Iteration"], Ending | None]  # changes course between steps, or gives up


class Iteration:
    def __init__(self, problem: Problem, x: Vector, settings: Settings, method: Method) -> None:
        self.problem, self.x, self.settings, self.method = problem, x, settings, method
        self.history = History(problem)
        self.rule = stopping_rule(self.history, settings)
        self.guard = Guard(problem, x)
        self.errors = self.rule.figures()
        self.broken = False  # the vector holds infinity, NaN or nothing
        self.remarks: list[str] = []
        self.extra_sweeps = 0  # those spent outside the method
        self._doubt = 1.0  # by this factor the guard found the rule too hopeful
        self._began, self._description = 0, method.description

    @property
    def sweeps(self) -> int:
        return self.method.sweeps + self.extra_sweeps

    @property
    def sweeps_left(self) -> int:
        return self.settings.max_sweeps - self.sweeps

    @property
    def age(self) -> int:
        """The sweeps that the history covers."""
        return self.sweeps - self._began

    def sweeps_needed(self) -> float:
        """Estimate the sweeps until the rule is met."""
        history, worst = self.history, float(self.errors.max())
        if not history.steps:
            return math.inf
        if math.isinf(worst):
            worst = float(history.moves[-1, history.wanted].max()) * history.steps
        return history.steps_to_gain(worst / self.settings.tol) * self.age / history.steps

    def run(self, pilot: Pilot, monitor: Monitor) -> Ending:
        while self.sweeps_left > 0:
            try:
                self._step()
            except Stalled as stall:
                return Ending(Reason.STALLED, str(stall))
            needed, worst = self.sweeps_needed(), float(self.errors.max())
            known = (figure if math.isfinite(figure) else None for figure in (worst, needed))
            monitor(Progress(self.method.description, self.sweeps, *known))
            self.x.engine.checkpoint()
            if ending := self._checked() if worst <= self.settings.tol else pilot(self):
                return ending
        return Ending(Reason.LIMIT)

    def close(self) -> None:
        self.method.close()

    def forget(self) -> None:
        """Observe the rate afresh."""
        self.history.clear()
        self.errors = self.rule.figures()
        self._began, self._description = self.sweeps, self.method.description

    def aggregate(self, corrections: list[Correction]) -> bool:
        """Apply these corrections from now on; return False if they all were in use."""
        if not isinstance(self.method, Rounds):
            self.method = Rounds(self.method, self.x, [])
        new = [each for each in corrections if each not in self.method.corrections]
        self.method.corrections += new
        if new:
            self.rule.persistence = 0.0
            self.forget()
        return bool(new)

    def _step(self) -> None:
        before = self.sweeps
        count = min(max(self._batch(), self.method.stride), self.sweeps_left)
        description = self.method.description
        steps = self.method.advance(count)
        if description != self._description:
            self.history.clear()
            self._began, self._description = before, description
        if not steps:
            return
        self.broken = not all(map(self._sound, steps))
        if self.broken:
            self.forget()
            return
        self.history.extend(steps)
        self.errors = self._doubt * self.rule.figures()
        if self.problem.homogeneous and not 1 / _RANGE < steps[-1].total < _RANGE:
            self.x.scale(2.0 ** -round(math.log2(steps[-1].total)))
            self.method.disturbed()

    def _sound(self, step: Figures) -> bool:
        least = 1 / _HUGE if self.problem.homogeneous else 0.0
        return least <= step.total < _HUGE and bool(np.isfinite(step.dots).all())

    def _batch(self) -> int:
        """Run several sweeps at once, but not past the end."""
        small = self.problem.space.transitions < _QUICK
        most = max(OVERLAPPED, min(64, self.age // 16)) if small else OVERLAPPED
        # The plain rules serve to compare counts, so they should stop at the very sweep.
        caution = 2 if self.rule.guarded else 32
        return int(max(1, min(most, self.age // 3, self.sweeps_needed() / caution)))

    def _checked(self) -> Ending | None:
        """The rule is met. End, unless the guard finds the masses wrong and corrects them."""
        if not self.rule.guarded:
            return Ending(Reason.CONVERGED)
        tol, history = self.settings.tol, self.history
        assert history.last is not None
        change = history.last.flow_change / self._flow() if history.last.change else 0.0
        for correct in self.guard.corrections(change, tol):
            near = _NEAR * tol if self._doubt == 1 else tol
            shift = correct(self.x, near)
            if shift.split:
                return Ending(Reason.ROUNDING, "the masses between two likely regions underflow")
            if shift.noise > tol:
                self.errors = np.maximum(self.errors, shift.noise)
                return Ending(Reason.ROUNDING, "the chain mixes so slowly that rounding adds up")
            if tol < shift.mismatch <= near and not shift.restless:
                self._doubt = 2 * shift.mismatch / max(float(self.errors.max()), tol / _NEAR)
                self.errors = np.maximum(self.errors, shift.mismatch)
                return None
            if not shift.mismatch <= tol or shift.restless:
                self.errors = np.maximum(self.errors, shift.mismatch)
                if not math.isfinite(shift.mismatch) or not self.sweeps_left:
                    return Ending(Reason.UNBALANCED, f"lumping by {shift.view} disagrees")
                self.remarks.append(f"corrected the masses by {shift.view}")
                self.method.disturbed()
                self.aggregate([correct])
                self.forget()
                return None
            self.errors = np.maximum(self.errors, shift.mismatch)
        values = np.abs(history.last.dots)
        if self.problem.masses and np.any((values > 0) & (values < TINY * history.last.total)):
            return Ending(Reason.ROUNDING, "a measure is too small for double precision")
        return Ending(Reason.CONVERGED)

    def _flow(self) -> float:
        return abs(self.x.dot(self.problem.system.diagonal)) or 1.0
