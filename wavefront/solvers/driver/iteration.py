"""The loop around a method: it steps, watches, checks the result, and names why it stopped."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from wavefront.kernels.lumping_tasks import Rescale
from wavefront.kernels.sweep.tasks import Figures
from wavefront.parallel.engine import Vector
from wavefront.settings import Settings
from wavefront.solvers.aggregation.correction import TINY, Correction
from wavefront.solvers.aggregation.rounds import Rounds
from wavefront.solvers.driver.mass_check import NEAR, Guard
from wavefront.solvers.driver.monitor import Monitor, Progress
from wavefront.solvers.driver.start import fill_start
from wavefront.solvers.driver.stopping import NOISE, History, stopping_rule
from wavefront.solvers.methods.method import Method, Stalled
from wavefront.solvers.methods.sor import shuttle
from wavefront.solvers.problem import Problem, Reason

OVERLAPPED = 8  # sweeps in one call, so that ranks need not wait for each other between them
_QUICK = 200_000  # transitions; on a smaller chain, Python's share of a sweep calls for more
_RANGE = 2.0**32  # a homogeneous iterate's total is kept within this factor of 1
_HUGE = 1e300
_DEEPER = 150  # sweeps that are cheaper than listing the chain
_PER_DIGIT = 35  # sweeps; a chain that takes more has a slow mode
_SETTLING = 8  # sweeps


class Ending(NamedTuple):
    reason: Reason
    detail: str = ""


Pilot = Callable[["Iteration"], Ending | None]  # changes course between steps, or gives up


class Iteration:
    def __init__(self, problem: Problem, x: Vector, settings: Settings, method: Method) -> None:
        self.problem, self.x, self.settings, self.method = problem, x, settings, method
        self.closing = ExitStack()  # what a pilot has to let go of at the end
        self.guard = Guard(problem, x)
        self.history = History(problem)
        self.rule = stopping_rule(self.history, settings)
        self.errors = self.rule.figures()
        self.rounds: Rounds | None = None
        self.broken = False  # the vector holds infinity, NaN or nothing
        # Whether the guard is asked before the end. A proof or the mixing test sees more.
        self.checking = self.guard.even or not problem.provable
        self.remarks: list[str] = []
        self.extra_sweeps = 0  # those spent outside the method
        self.restarts = 0
        self._plain = method
        self._deadline = 0  # for sweeping on to clear weak transitions
        self._doubt = 1.0  # by this factor the guard found the rule too hopeful
        self._began, self._description = 0, method.description

    @property
    def sweeps(self) -> int:
        return self.method.sweeps + self.extra_sweeps

    @property
    def sweeps_left(self) -> int:
        return self.settings.max_sweeps - self.sweeps

    @property
    def quick(self) -> float:
        """The most sweeps that the tolerance takes on a chain without a slow mode."""
        return _PER_DIGIT * max(6, -math.log10(self.settings.tol))

    @property
    def slow(self) -> bool:
        return self.rounds is not None or self.sweeps > self.quick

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
        self.closing.close()

    def forget(self) -> None:
        """Observe the rate afresh."""
        self.history.clear()
        self.errors = self.rule.figures()
        self._began, self._description = self.sweeps, self.method.description

    def restart(self) -> None:
        """Go back to the first guess and the plain method."""
        fill_start(self.problem, self.x, self.settings)
        self.restarts += 1
        self._become(self._plain)
        self.rounds, self.broken = None, False

    def correct(self, correction: Correction) -> None:
        """Apply a correction once, in full."""
        self._settle()
        correction(self.x, math.inf)
        self.guard.corrected = True
        self.extra_sweeps += 1
        self.method.disturbed()
        self.forget()

    def aggregate(self, corrections: list[Correction]) -> bool:
        """Apply these corrections from now on; return False if they all were in use."""
        self.rounds = self.rounds or Rounds(self.problem, self.x, self._plain)
        new = [each for each in corrections if each not in self.rounds.corrections]
        self.rounds.corrections += new
        if new:
            self.guard.corrected = True
            self._become(self.rounds)
        return bool(new)

    def _become(self, method: Method) -> None:
        self.method.disturbed()
        self.extra_sweeps += self.method.sweeps - method.sweeps
        self.method, self.rule = method, stopping_rule(self.history, self.settings)
        self.forget()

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
        self.history.stride = self.method.stride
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
        if not (self.rule.guarded and self.checking):
            return Ending(Reason.CONVERGED)
        tol, history = self.settings.tol, self.history
        assert history.last is not None
        change = history.last.flow_change / self._flow() if history.last.change else 0.0
        shortfall = self.guard.shortfall(change, tol)
        if shortfall > 1 and change > NOISE * shortfall:
            self._deadline = self._deadline or self.sweeps + max(_DEEPER, self.sweeps)
            more = history.steps_to_gain(shortfall) * self.age / history.steps
            if self.sweeps + more < min(self._deadline, self.settings.max_sweeps):
                return None
        for correct, shift in self.guard.check(change, tol, self._settle):
            if shift.split:
                return Ending(Reason.ROUNDING, "the masses between two likely regions underflow")
            if shift.noise > tol:
                self.errors = np.maximum(self.errors, shift.noise)
                return Ending(Reason.ROUNDING, "the chain mixes so slowly that rounding adds up")
            estimate, self.errors = self.errors.max(), np.maximum(self.errors, shift.mismatch)
            if shift.mismatch <= tol and not shift.restless:
                continue
            if self._doubt == 1 and tol < shift.mismatch <= NEAR * tol:
                self._doubt = 2 * shift.mismatch / max(estimate, tol / NEAR)
            elif not math.isfinite(shift.mismatch) or not self.sweeps_left:
                return Ending(Reason.UNBALANCED, f"lumping by {shift.view} disagrees")
            else:
                self.remarks.append(f"corrected the masses by {shift.view}")
                self.aggregate([correct])
                self.forget()
            return None
        values = np.abs(history.last.dots)
        if self.problem.masses and np.any((values > 0) & (values < TINY * history.last.total)):
            return Ending(Reason.ROUNDING, "a measure is too small for double precision")
        return Ending(Reason.CONVERGED)

    def _settle(self) -> bool:
        """Reshape the tails, since those that overshot or are still filling mislead the lumping."""
        x = self.x
        if not self.problem.masses or self.sweeps_left <= _SETTLING:
            return False
        x.engine.each(Rescale(x, x.engine.ones, x.engine.ones))
        shuttle(self.problem, x, _SETTLING)
        self.extra_sweeps += _SETTLING
        self.method.disturbed()
        return True

    def _flow(self) -> float:
        return abs(self.x.dot(self.problem.system.diagonal)) or 1.0
