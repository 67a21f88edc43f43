"""The pilot of the method `auto`. It tries ever dearer remedies for as long as the end is far off.

They are the sweep's direction, over-relaxation, extrapolation and aggregation. Every choice follows
from the chain and from the sweeps' figures, so it is the same on any machine and rank count.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from wavefront.solvers.driver.iteration import Ending, Iteration
from wavefront.solvers.driver.rescue import Rescue
from wavefront.solvers.driver.start import share_along
from wavefront.solvers.methods.anderson import Anderson
from wavefront.solvers.methods.quick_tuner import WINDOW, QuickTuner
from wavefront.solvers.methods.sor import DAMPED, Sor
from wavefront.solvers.problem import Reason

MOST_EXTRAPOLATED = 20_000_000  # states; a larger chain keeps a single vector
_PLAIN = 4  # sweeps before the flow is measured
_STRIDE = 6  # sweeps between extrapolations
_SLOW = 80  # sweeps still needed, from which extrapolation repays its passes over memory
_VERY_SLOW = 600  # and from which aggregation does
_TRAVEL = 400  # sweeps for which mass on its way is left alone
_FAR = 1.0  # of at most 2: a correction that would move this share of the mass is applied
_DECOMPOSABLE = 1000  # and so is one that does the work of so many sweeps
_ALIKE = 0.01  # a warm start that moves less in a sweep comes from much the same chain
_RUINED = 100  # growth of the vector in a surge

Course = Iterator[Ending | None]  # yields None whenever the iteration is to take a step


class Auto:
    def __init__(self, run: Iteration, sor: Sor) -> None:
        self._run, self._sor = run, sor
        self._free = run.settings.omega is None
        self._known = run.problem.omega if self._free else 1.0
        self._single = run.x.layout.states > MOST_EXTRAPOLATED
        self._tuner, self._rescue = QuickTuner(run.history), Rescue()
        self._total = math.inf  # of the vector, when omega last changed
        self._first_change = 0.0  # of the flow, in the first sweep
        self._aggregating = self._broke = False
        self._began, self._restarts = 0, 0
        self._course = self._remedies()
        run.closing.callback(self._close)

    def __call__(self, run: Iteration) -> Ending | None:
        if run.broken or self._ruined():
            if not self._take_care():
                return self._rescue(run)
            run.restart()  # no iterate is saved
        if run.problem.provable and self._proof_is_quicker():
            return Ending(Reason.SLOW)
        if self._restarts < run.restarts:
            self._restarts, self._aggregating, self._course = run.restarts, False, self._remedies()
            self._first_change = 0.0
        elif run.rounds and not self._aggregating:  # the guard has begun them
            self._course = self._aggregate()
        try:
            return next(self._course)
        except StopIteration:
            return self._rescue(run)

    def _proof_is_quicker(self) -> bool:
        """A proof needs no converged vector. A forecast counts where a wrong one costs little."""
        run, guard = self._run, self._run.guard
        # Sweeps carry mass on its way, and its proof, more cheaply than any other method.
        if (
            not guard.small
            and run.sweeps < _TRAVEL
            and run.history.steps > 2
            and run.history.travels()
        ):
            return False
        if run.slow:
            return True
        cheap = guard.small or guard.weak or not run.problem.closed
        seen = run.sweeps >= 4 * WINDOW and run.age >= WINDOW
        return cheap and seen and run.sweeps_needed() > run.quick

    def _ruined(self) -> bool:
        """Whether over-relaxation has blown the vector up.

        A signed vector always moves much beside its size, so its flow's change is watched instead.
        Plain sweeps never let that grow.
        """
        history = self._run.history
        if not (history.steps and history.last):
            return False
        self._first_change = self._first_change or history.last.flow_change
        if self._sor.omega <= 1:
            return False
        if self._run.problem.signed and self._free:
            return history.last.flow_change > _RUINED * self._first_change
        return self._tuner.surges() and history.values[-1, -1] > _RUINED * self._total

    def _remedies(self) -> Course:
        run = self._run
        yield from self._orient()
        yield from self._tune(patience=0)
        if run.guard.variables and run.sweeps_left > 2:
            moved, total = run.history.movement, run.history.values[-1, -1]
            asked = run.guard.by_variable(run.x, 1.0).change / total
            run.extra_sweeps += 1
            if asked > min(_FAR, _DECOMPOSABLE * moved):
                if asked > _FAR and run.problem.homogeneous:
                    self._tuner.retreat(0.0)  # there are long tails, which SOR drains badly
                run.correct(run.guard.by_variable)
                yield from self._orient()
                if asked > _DECOMPOSABLE * moved:
                    yield from self._tune(patience=0)
                    yield from self._aggregate()
                    return
        yield from self._tune(_TRAVEL)
        yield from self._extrapolate()
        yield from self._aggregate()

    def _orient(self) -> Course:
        """Run a few plain sweeps, and see which way the flow then runs."""
        run, sor, tuner = self._run, self._sor, self._tuner
        self._began = run.sweeps
        self._set_omega(DAMPED if self._broke else 1.0)
        for turns in range(3):
            while run.age < _PLAIN:
                yield None
            share = share_along(run.problem, run.x, sor.backward)
            if not share < 0.45 or run.settings.order != "auto" or turns == 2:
                break
            sor.backward = not sor.backward  # the flow has turned, now that the masses have moved
            run.forget()
        tuner.begin(share)
        if self._known > 1 and run.history.movement < _ALIKE:
            tuner.resume(self._known)
        self._known = 1.0  # only a first course may trust it
        if tuner.push:
            self._set_omega(tuner.omega)

    def _tune(self, patience: int) -> Course:
        """Tune omega until the sweeps prove slow, but wait so long for mass on its way."""
        run, tuner, history = self._run, self._tuner, self._run.history
        looked = -math.inf if run.age else 0
        while True:
            push = tuner.push
            if tuner.surges():
                tuner.retreat()
            elif run.age >= looked + tuner.window:
                looked, spent = run.age, run.sweeps - self._began
                far = run.sweeps_needed() > 3 * WINDOW
                tuner.look(spent <= 2 * WINDOW, far and self._free and not self._broke)
                if (rate := history.rate()) < 1 and not history.oscillates():
                    lasts = min(1 / (1 - rate), 4 * run.sweeps)
                    run.rule.persistence = lasts * (1 - tuner.push) / (1 - push) - 1
                waiting = spent < patience and history.travels()
                if tuner.push == push and not waiting and self._slow(patience):
                    return
            if tuner.push != push:
                looked = 0
                self._set_omega(tuner.omega)
            yield None

    def _slow(self, patience: int) -> bool:
        run = self._run
        if self._single:
            return run.age >= (8 if patience else 4) * WINDOW and run.sweeps_needed() > _VERY_SLOW
        return run.age >= 2 * WINDOW and run.sweeps_needed() > _SLOW

    def _extrapolate(self) -> Course:
        run = self._run
        if self._single:
            return
        inner = run.method
        anderson = run.method = Anderson(inner, run.x, max(_STRIDE, inner.stride))
        known = run.rule.persistence / anderson.stride
        run.forget()
        while run.method is anderson and not self._stalls(12):
            run.rule.persistence = max(known, 2 * anderson.reach)
            yield None
        if run.method is anderson:
            anderson.disturbed()
            run.method = inner
            run.forget()

    def _aggregate(self) -> Course:
        """Lump by the variables, which is cheap; then by coupling, which sees any slow mode."""
        run, self._aggregating = self._run, True
        if run.problem.provable:
            yield Ending(Reason.SLOW)
        self._set_omega(DAMPED)
        for correction in run.guard.remedies():
            run.aggregate([correction])
            while run.history.steps < 4 or (
                not self._stalls(16) if self._single else run.sweeps_needed() < 2 * _SLOW
            ):
                yield None
            yield from self._extrapolate()

    def _stalls(self, steps: int) -> bool:
        run = self._run
        return run.history.steps >= steps and run.sweeps_needed() > max(_VERY_SLOW, 2 * run.age)

    def _set_omega(self, omega: float) -> None:
        run, omega = self._run, round(omega, 3)
        if self._free and omega != self._sor.omega:
            self._total = float(run.history.values[-1, -1]) if run.history.steps else math.inf
            self._sor.omega = omega
            run.forget()

    def _close(self) -> None:
        """The course refers to its pilot, and that cycle would keep the whole chain in memory."""
        self._course = iter(())

    def _take_care(self) -> bool:
        """Rule out what has ruined the vector; return False if nothing is left to rule out."""
        if self._sor.omega > 1 and self._free:
            self._tuner.retreat()
            return True
        first, self._broke = not self._broke, True
        return first and self._free
