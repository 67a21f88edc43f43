"""An iterative solve under way: it takes the steps that it is given, and records what it sees."""

from __future__ import annotations

import math

import numpy as np

from wavefront.kernels.lumping_tasks import Rescale
from wavefront.kernels.sweep.tasks import Figures
from wavefront.parallel.engine import Vector
from wavefront.settings import Settings
from wavefront.solvers.aggregation.correction import CorrectionReport
from wavefront.solvers.driver.mass_check import MassCheck
from wavefront.solvers.driver.monitor import Monitor, Progress
from wavefront.solvers.driver.start import fill_start
from wavefront.solvers.driver.steps import Action, Extrapolate, Relax, Step
from wavefront.solvers.driver.tilt import tilt
from wavefront.solvers.methods.anderson import Anderson
from wavefront.solvers.methods.method import Method, Stalled
from wavefront.solvers.methods.multilevel import Multilevel
from wavefront.solvers.methods.sor import Sor, shuttle
from wavefront.solvers.problem import Problem
from wavefront.solvers.stopping import History, stopping_rule

OVERLAPPED = 8  # sweeps in one call, so that ranks need not wait for each other between them
_FEWEST, _WATCHED = 4, 2  # sweeps in a call on a chain that ranks share; single ones at a new omega
_QUICK = 200_000  # transitions; on a smaller chain, Python's share of a sweep calls for more
_RANGE = 2.0**32  # a homogeneous iterate's total is kept within this factor of 1
_HUGE = 1e300
_CYCLE_CAUTION = 5.0  # few and uneven steps make the estimated error too hopeful
_SETTLING, _SETTLINGS = 8, 6  # sweeps that reshape the tails; how often they do for one check


class Iteration:
    """A method at work on a vector, with its history and its stopping rule. It decides nothing."""

    def __init__(
        self, problem: Problem, x: Vector, settings: Settings, method: Method, monitor: Monitor
    ) -> None:
        self.problem, self.x, self.settings, self._monitor = problem, x, settings, monitor
        self.method = self.plain = method  # the first may come to wrap the second
        self.masses = MassCheck(problem, x)
        self.history = History(problem)
        self.rule = stopping_rule(self.history, settings)
        self.errors = self.rule.figures()
        self.caution = 1.0  # by this factor a check found the rule too hopeful
        self.multilevel: Multilevel | None = None  # once it has taken over
        self.remarks: list[str] = []
        self.stall = ""  # why the method gave up, if it did
        self.broken = False  # the vector holds infinity, NaN or nothing
        self.damped = False  # the last DAMP had an effect
        self.corrected = False  # masses were moved
        self.untilted = np.zeros(0)  # the means before the last TILT
        self._relaxed = False  # the last change of course was one of omega
        self._extra_sweeps = 0  # those spent outside the method
        self._began, self._description = 0, method.description

    @property
    def sor(self) -> Sor:
        """The plain method of `auto`."""
        assert isinstance(self.plain, Sor)
        return self.plain

    @property
    def sweeps(self) -> int:
        return self.method.sweeps + self._extra_sweeps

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

    def take(self, step: Step) -> None:
        """Carry out a step. After a change of course, the rate is observed afresh."""
        match step:
            case Action.ADVANCE:
                return self._advance()
            case Action.REVERSE:
                self.sor.backward = not self.sor.backward
            case Relax(omega):
                self.sor.omega = omega
            case Action.DAMP:
                self.damped = self.method.damp()
                if not self.damped:
                    return None
            case Action.RESTART:
                fill_start(self.problem, self.x, self.settings)
                self._become(self.plain)
                self.broken = False
            case Extrapolate(stride):
                relative = self.multilevel and self.problem.masses and self.multilevel.least_mass
                self.method = Anderson(self.method, self.x, stride, relative or None)
            case Action.STOP_EXTRAPOLATING:
                assert isinstance(self.method, Anderson)
                self.method.disturbed()
                self.method = self.method.inner
            case Action.CORRECT:
                self._settle()
                self.masses.by_variable(apply=True)
                self.corrected, self._extra_sweeps = True, self._extra_sweeps + 1
                self.method.disturbed()
            case Action.AGGREGATE:
                old, self.multilevel = self.method, Multilevel(self.problem, self.x)
                self._become(self.multilevel)
                old.close()
                self.broken, self.caution = False, _CYCLE_CAUTION
            case Action.TILT:
                self.untilted = tilt(self.problem, self.x, self.settings.tol)
                self.method.disturbed()
        self._relaxed = isinstance(step, Relax) and step.omega > 1
        return self._forget()

    def misplaced_mass(self) -> float:
        """Return the share of the mass that the chains lumped by variable would move."""
        self._extra_sweeps += 1
        return float(self.masses.by_variable().change / self.history.values[-1, -1])

    def examine(self, harmless: float) -> CorrectionReport:
        """Report how far the chains lumped by variable disagree, if by more than `harmless`.

        A slow mode's mismatch stays as it is while the tails settle. A false alarm does not.
        """
        shift, steady = self.masses.by_variable(), False
        for _ in range(_SETTLINGS):
            if shift.mismatch <= harmless or steady or not self._settle():
                break
            shift, before = self.masses.by_variable(), shift.reach
            steady = abs(shift.reach - before) < 0.1 * min(1.0, abs(before))
        return shift

    def examine_by_coupling(self) -> CorrectionReport:
        """Report how far the coarse levels of multilevel aggregation disagree with the vector."""
        shift, sweeps = self.masses.by_coupling()
        self._extra_sweeps += min(math.ceil(sweeps), self.sweeps_left)
        self._monitor(Progress(self.method.description, self.sweeps, None, None))
        return shift

    def raise_errors(self, least: float) -> None:
        """Take in that a check has found an error of this size."""
        self.errors = np.maximum(self.errors, least)

    def close(self) -> None:
        self.method.close()

    def _forget(self) -> None:
        self.history.clear()
        self.errors = self.rule.figures()
        self._began, self._description = self.sweeps, self.method.description

    def _become(self, method: Method) -> None:
        self.method.disturbed()
        self._extra_sweeps += self.method.sweeps - method.sweeps
        self.method, self.rule = method, stopping_rule(self.history, self.settings)

    def _advance(self) -> None:
        before, description = self.sweeps, self.method.description
        count = min(max(self._batch(), self.method.stride), self.sweeps_left)
        try:
            steps = self.method.advance(count)
        except Stalled as stall:
            self.stall = str(stall)
            return
        if description != self._description:
            self.history.clear()
            self._began, self._description = before, description
        if steps:
            self._record(steps)
        figures = float(self.errors.max()), self.sweeps_needed()
        known = (figure if math.isfinite(figure) else None for figure in figures)
        self._monitor(Progress(self.method.description, self.sweeps, *known))
        self.x.engine.checkpoint()

    def _record(self, steps: list[Figures]) -> None:
        self.broken = not all(map(self._sound, steps))
        if self.broken:
            self._forget()
            return
        self.history.stride = self.method.stride
        self.history.extend(steps)
        self.errors = self.caution * self.rule.figures()
        if self.problem.homogeneous and not 1 / _RANGE < steps[-1].total < _RANGE:
            self.x.scale(2.0 ** -round(math.log2(steps[-1].total)))
            self.method.disturbed()

    def _sound(self, step: Figures) -> bool:
        least = 1 / _HUGE if self.problem.homogeneous else 0.0
        return least <= step.total < _HUGE and bool(np.isfinite(step.dots).all())

    def _batch(self) -> int:
        """Run several sweeps at once, but not past the end."""
        small, needed = self.problem.space.transitions < _QUICK, self.sweeps_needed()
        most = max(OVERLAPPED, min(64, self.age // 16)) if small else OVERLAPPED
        # The plain rules serve to compare counts, so they should stop at the very sweep.
        count = min(most, self.age // 3, needed / (2 if self.rule.guarded else 32))
        # A new omega may blow the vector up, which must be seen at once.
        if self.rule.guarded and not small and not (self._relaxed and self.age < _WATCHED):
            count = max(count, min(needed + 0.5, _FEWEST))
        return int(max(1, count))

    def _settle(self) -> bool:
        """Reshape the tails, since those that overshot or are still filling mislead the lumping."""
        x = self.x
        if not self.problem.masses or self.sweeps_left <= _SETTLING:
            return False
        x.engine.each(Rescale(x, x.engine.ones, x.engine.ones))
        shuttle(self.problem, x, _SETTLING)
        self._extra_sweeps += _SETTLING
        self.method.disturbed()
        return True
