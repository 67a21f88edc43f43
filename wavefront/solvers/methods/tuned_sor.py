"""SOR that tunes its omega as it goes, by section 2.2 of Suñé, Domingo and Carrasco.

Each omega is tried until the convergence factor η, the ratio of successive largest changes of a
state's flow, has stabilised. The sweeps of a trial count towards the solution unless it diverges.
"""

from __future__ import annotations

import math

from wavefront.kernels.bgs.movement import VectorChange
from wavefront.kernels.sweep.tasks import Figures
from wavefront.parallel.engine import Vector
from wavefront.solvers.methods.omega_search import Trials, search
from wavefront.solvers.methods.sor import Sor
from wavefront.solvers.problem import Problem

VECTORS = 2  # beside the solution, and only during the search

# The paper's parameters.
_TOL_ETA, _STABLE_TIMES = 0.001, 3  # the change of a stable estimate, so many times running
_IT_ETA, _FACT_ETA = 150, 2  # a trial gets this many sweeps, or those of Gauss-Seidel over this
_IT_TEST, _DIV_FACT = 30, 1.5  # the sweeps in a window of the divergence test; their growth
_GROWTH = 1e30  # of the changes, which the paper's test misses if it is steady


class _Trial:
    """What the sweeps with one omega show."""

    def __init__(self) -> None:
        self.sweeps, self.factor, self.diverges = 0, math.nan, False
        self._stable = 0
        self._window, self._last_window, self._growth = 0.0, math.inf, 1.0
        self.forget()

    @property
    def stabilised(self) -> bool:
        return self._stable >= _STABLE_TIMES

    def forget(self) -> None:
        """Do not compare the next change with the last."""
        self._largest = self._change = 0.0

    def watch(self, step: Figures) -> None:
        """The divergence test: a window's relative changes must not outgrow the last one's."""
        self.sweeps += 1
        self._window += step.relative_change
        if self._change:
            self._growth = max(1.0, self._growth * step.change / self._change)
        self._change = step.change
        sound = math.isfinite(step.total) and self._growth < _GROWTH
        self.diverges |= not sound or self._window > _DIV_FACT * self._last_window
        if self.sweeps % _IT_TEST == 0:
            self._window, self._last_window = 0.0, self._window

    def estimate(self, largest: float) -> None:
        """Stability is judged by 1 / |log factor|, to which the sweeps needed are proportional."""
        if self._largest and 0 < (factor := largest / self._largest) < math.inf:
            old, new = abs(math.log(self.factor)), abs(math.log(factor))
            self._stable = self._stable + 1 if abs(new - old) <= _TOL_ETA * old else 0
            self.factor = factor
        self._largest = largest


class TunedSor:
    """The method `sor` without --omega: it runs each trial that `omega_search` asks for."""

    stride = 1

    def __init__(self, problem: Problem, x: Vector, backward: bool) -> None:
        x.engine.require(VECTORS)
        self.problem, self.x, self._sor = problem, x, Sor(problem, x, backward)
        self._previous, self._saved = x.copy(), x.copy()
        self._searching, self._trial, self._allocated = True, _Trial(), math.inf
        self._trials: Trials | None = None
        self._found: list[tuple[float, float]] = []  # factors below 1, and their omegas

    @property
    def description(self) -> str:
        return self._sor.description

    @property
    def sweeps(self) -> int:
        return self._sor.sweeps

    def advance(self, count: int) -> list[Figures]:
        """Stop early when omega changes. The sweeps of a trial that is undone are not reported."""
        return self._tune(count) if self._searching else self._finish(count)

    def disturbed(self) -> None:
        self._trial.forget()
        if self._searching:
            self._previous.combine((1.0, self.x))

    def damp(self) -> bool:
        """If Gauss-Seidel itself cycles, there is nothing to tune."""
        if self._searching and self._trials:
            return False
        self.close()
        return self._retreat() if self._sor.omega > 1 else self._sor.damp()

    def close(self) -> None:
        self._searching = False
        self._previous.free()
        self._saved.free()

    def _tune(self, count: int) -> list[Figures]:
        """Section 2.2: iterate with one omega until the estimate of η stabilises; take the next."""
        steps: list[Figures] = []
        trial, diverged = self._trial, False
        movement = VectorChange(self.x, self._previous, self.problem.system.diagonal)
        while not (trial.stabilised or diverged or trial.sweeps >= self._allocated):
            if len(steps) == count:
                return steps
            steps += self._sor.advance(1)
            trial.watch(steps[-1])
            trial.estimate(float(self.x.engine.each(movement)[-1]))
            diverged = trial.diverges and self._sor.omega > 1  # else SOR is sure to converge
        factor = trial.factor if trial.stabilised and not diverged else math.inf
        if self._trials and (diverged or 1 <= factor < math.inf):  # undo the trial
            self.x.combine((1.0, self._saved))
            self._previous.combine((1.0, self._saved))
            steps = []
        else:
            self._saved.combine((1.0, self.x))
        self._choose(factor)
        return steps

    def _choose(self, factor: float) -> None:
        """End a trial, and go on with the next omega to try or else with the best."""
        if factor < 1:
            self._found.append((factor, self._sor.omega))
        try:
            if self._trials:
                self._sor.omega = self._trials.send(factor)
            elif factor < 1:
                self._allocated = max(_IT_ETA, self.sweeps // _FACT_ETA)  # M, for each later omega
                # On a regular system no omega below 1 is faster than 1.
                self._trials = search(factor, least=0.0 if self.problem.closed else 1.0)
                self._sor.omega = next(self._trials)
            else:
                self.close()  # revert to Gauss-Seidel
        except StopIteration:
            self.close()
            self._retreat()
        self._trial = _Trial()

    def _finish(self, count: int) -> list[Figures]:
        """A factor can stabilise below 1 although SOR diverges, so the test goes on."""
        steps = self._sor.advance(count)
        if self._sor.omega > 1:
            for step in steps:
                self._trial.watch(step)
            if self._trial.diverges:
                self._retreat()
        return steps

    def _retreat(self) -> bool:
        """Take the best omega that is left. They include 1, which is never given up."""
        self._found.sort()
        self._sor.omega, self._trial = self._found.pop(0)[1], _Trial()
        return True
