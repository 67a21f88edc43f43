"""The pilot of the method `auto`. It tries ever dearer remedies for as long as the end is far off.

They are the sweep's direction, over-relaxation, extrapolation and aggregation. Every choice follows
from the chain and from the sweeps' figures, so it is the same on any machine and rank count.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator

from wavefront.solvers.anderson import Anderson
from wavefront.solvers.cyclic import Cycles
from wavefront.solvers.iteration import Ending, Iteration
from wavefront.solvers.rescue import Rescue
from wavefront.solvers.rounds import Rounds
from wavefront.solvers.sor import DAMPED, Sor
from wavefront.solvers.start import fill_start, share_along

MOST_EXTRAPOLATED = 20_000_000  # states; a larger chain keeps a single vector
_WINDOW = 6  # sweeps between looks at omega
_FIRST_PUSH, _PUSH_STEP, _MOST_PUSH = 0.6, 0.1, 0.95
_RETREAT = 0.8
_SLOW = 80  # sweeps still needed, from which extrapolation repays its passes over memory
_VERY_SLOW = 600  # and from which aggregation does

Course = Iterator[None]  # yields whenever the iteration is to take a step


class Auto:
    def __init__(self, run: Iteration) -> None:
        assert isinstance(run.method, Sor)
        self._run, self._sor = run, run.method
        self._course = self._remedies()
        self._rescue = Rescue()
        self._restarted = False

    def __call__(self, run: Iteration) -> Ending | None:
        if isinstance(run.method, Rounds):  # the guard may have begun these
            run.method.inner.disturbed()
            run.method.inner = self._sor
        elif next(self._course, self) is None:
            return None
        if run.broken and not self._restarted and run.settings.omega is None:
            self._restarted, self._sor.omega = True, DAMPED
            self._restart()
            return None
        return self._rescue(run)

    def _remedies(self) -> Course:
        run = self._run
        share = yield from self._orient()
        if run.settings.omega is None:
            yield from self._relax(Cycles(min(max(share, 0.5), 0.999)))
        else:
            while not run.broken and not self._slow():
                yield
        if run.x.layout.states <= MOST_EXTRAPOLATED and not run.broken:
            yield from self._extrapolate()
        if run.rule.guarded and not run.broken:
            self._set_omega(DAMPED)
            run.aggregate(run.guard.corrections(1.0, run.settings.tol))

    def _orient(self) -> Generator[None, None, float]:
        """Turn round if the flow has, now that the masses have moved; return its share our way."""
        run, sor = self._run, self._sor
        for turns in range(3):
            while run.age < 4 and not run.broken:
                yield
            share = share_along(run.problem, run.x, sor.backward)
            if not share < 0.45 or run.settings.order != "auto" or turns == 2:
                break
            sor.backward = not sor.backward
            run.forget()
        return share

    def _relax(self, cycles: Cycles) -> Course:
        """Raise omega while one steady mode is left, and lower it when the iterates swing."""
        run, history = self._run, self._run.history
        push, ceiling, looked = 0.0, _MOST_PUSH, run.age - _WINDOW
        before, total = math.inf, 1.0
        while True:
            wanted = push
            moved = float(history.moves[-1, -1]) if history.steps else math.inf
            if run.broken and not push:
                return
            if push and (run.broken or moved > min(30 * before, max(1.0, 2 * before))):
                wanted = ceiling = push / 2 if push > 0.2 else 0.0
                if run.broken or history.values[-1, -1] > 100 * total:
                    self._restart()
            elif run.age >= looked + _WINDOW:
                looked, rate = run.age, history.rate()
                swings = history.oscillates() or rate >= 1
                if push and swings and rate > (1 + 2 * push) / 3:
                    wanted = ceiling = _RETREAT * push if push > 0.2 else 0.0
                elif not (swings and run.sweeps > 2 * _WINDOW):
                    best = cycles.best_push(cycles.plain_rate(push, min(max(rate, 0.01), 1)))
                    best = min(best, ceiling, max(_FIRST_PUSH, push + _PUSH_STEP))
                    if 1 - best < 0.87 * (1 - push) and run.sweeps_needed() > 3 * _WINDOW:
                        wanted = best
                if not swings:
                    run.rule.persistence = (
                        min(1 / (1 - rate), 4 * run.sweeps) * (1 - wanted) / (1 - push) - 1
                    )
                if wanted == push and self._slow():
                    return
            if wanted != push:
                push, looked, before = wanted, 0, moved if history.steps else math.inf
                total = float(history.values[-1, -1]) if history.steps else math.inf
                self._set_omega(cycles.omega(push))
            yield

    def _slow(self) -> bool:
        run = self._run
        if run.x.layout.states > MOST_EXTRAPOLATED:
            return run.age >= 48 and run.sweeps_needed() > _VERY_SLOW
        return run.age >= 2 * _WINDOW and run.sweeps_needed() > _SLOW

    def _extrapolate(self) -> Course:
        run = self._run
        anderson = run.method = Anderson(self._sor, run.x, 4)
        known = run.rule.persistence / anderson.stride
        run.forget()
        while not run.broken and (run.age < 64 or run.sweeps_needed() < max(_VERY_SLOW, run.age)):
            run.rule.persistence = max(known, 2 * anderson.reach)
            yield
        anderson.disturbed()
        run.method = self._sor
        if run.broken:
            self._restart()
        run.forget()

    def _set_omega(self, omega: float) -> None:
        if self._run.settings.omega is None:
            self._sor.omega = round(omega, 3)
            self._run.forget()

    def _restart(self) -> None:
        """No iterate is saved, so one that is ruined gives way to the first guess."""
        run = self._run
        fill_start(run.problem, run.x, run.settings)
        run.method.disturbed()
        run.broken = False
        run.forget()
