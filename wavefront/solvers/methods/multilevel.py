"""Multilevel aggregation as a method for x Q + b = 0, with the wavefront sweep as its smoother."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from wavefront.kernels.sweep.tasks import Affine, Figures, Sweep
from wavefront.parallel.engine import Vector
from wavefront.solvers.methods import anderson
from wavefront.solvers.methods.method import joined
from wavefront.solvers.methods.sor import shuttle
from wavefront.solvers.multilevel.coarsest import FLOOR, Warnings
from wavefront.solvers.multilevel.hierarchy import Hierarchy, level_vectors
from wavefront.solvers.problem import Problem

_SMOOTHING = 2  # sweeps a cycle
_RELUMP = 3  # the lumps are chosen anew when the cycles have grown by this factor
_OWN_VECTORS = 3


def vectors_needed(states: int, transitions: float) -> int:
    """Return the room that an extrapolated solve takes beside its solution, in vectors."""
    return _OWN_VECTORS + anderson.VECTORS + level_vectors(states, transitions)


class Multilevel:
    """A method whose step is a V-cycle.

    Masses are corrected by the nonlinear cycle. A vector with signs is corrected by the linear one,
    whose weights are the problem's.
    """

    description = "multilevel"
    stride = 32  # more than most cycles take

    def __init__(self, problem: Problem, x: Vector) -> None:
        engine, space = x.engine, problem.space
        engine.require(vectors_needed(space.layout.states, space.transitions))
        self._problem, self._x = problem, x
        self._levels = Hierarchy(engine, space, problem.system, problem.outflow(), problem.states)
        self._weights = (problem.weights or x).copy()  # those that the lumps follow from
        self._current = False  # the levels are those of the weights; a resumed run makes them again
        self._cycles, self._next_lumping, self._work = 0, 0, 0.0
        self._starting, self._fresh = problem.masses, True
        self._greatest = np.array([max(map(abs, each.extremes())) for each in problem.measures])
        self.warnings = Warnings()

    @property
    def sweeps(self) -> int:
        return math.ceil(self._work)

    def advance(self, count: int) -> list[Figures]:
        problem, x = self._problem, self._x
        if count < self.stride:  # the limit on sweeps is near
            self._work += count
            return [joined(shuttle(problem, x, count))]
        if self._starting:
            self._starting = False
            self._spend(self._start, "start")
            return []
        with x.copy() as change:
            self._fresh = self._cycles == self._next_lumping
            if self._fresh and problem.masses:
                self._weights.combine((1.0, x))
                self._next_lumping = _RELUMP * max(self._cycles, 1)
            found = self._spend(self._balance if problem.masses else self._respond, "cycle")
            self.warnings, self._cycles = Warnings(*found), self._cycles + 1
            sweep = Sweep(problem.system, x, weights=problem.measures)
            step = Figures.of(x.engine.smooth(sweep, _SMOOTHING))
            self._work += _SMOOTHING
            change.combine((1.0, x), (-1.0, change))
            moved = np.abs(change.dots(problem.measures))
            dot_changes = np.maximum(moved, step.dot_changes)
            return [step._replace(change=change.norm1(), dot_changes=dot_changes)]

    def least_mass(self, step: Figures) -> float:
        """Return about the least mass of a state that matters to a measure."""
        shares = np.abs(step.dots) / self._greatest
        return max(shares[shares > 0].min(initial=step.total) / self._problem.states.size, FLOOR)

    def disturbed(self) -> None:
        """The levels suit any multiple of the masses."""

    def damp(self) -> bool:
        return False

    def close(self) -> None:
        self._levels.close()
        self._weights.free()

    def _spend(self, action: Callable[[], Any], word: str) -> Any:
        result, sweeps = self._levels.once(action, word, self._cycles)
        self._work += sweeps
        return result

    def _start(self) -> None:
        """Sweeps may have left the tails flat or empty, and a lumped chain would misread those."""
        self._x.fill(0.0)
        with self._levels.source() as start:
            self._levels.weigh(self._x, start)

    def _balance(self) -> Warnings:
        levels, x = self._levels, self._x
        with levels.source() as source:
            if not (self._current or self._fresh):
                with levels.uncounted(), self._weights.copy() as mass:
                    levels.balance(mass, source, again=False)
            self._current = True
            return levels.balance(x, source, again=not self._fresh)

    def _respond(self) -> Warnings:
        levels, x = self._levels, self._x
        if not self._current:
            with nullcontext() if self._fresh else levels.uncounted():
                levels.floor(self._weights)
                levels.freeze(self._weights, None)
            self._current = True
        with x.engine.allocate() as residual:
            x.engine.product(Affine(self._problem.system, x, residual))
            levels.sweeps += 1
            levels.correct(residual, residual)
            x.combine((1.0, x), (1.0, residual))
        return Warnings()
