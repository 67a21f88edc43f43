"""The check before stopping: the iterate must agree with its lumped chains.

Nearly decomposable and bistable chains have modes so slow that no rate of convergence shows them.
This is a guard, not a proof: it sees a slow mode only if some partition separates its sides.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from wavefront.matrix.tiled import TiledMatrix
from wavefront.parallel.vector import Vector
from wavefront.solvers.correction import MassCorrection, ResidualCorrection, Shift
from wavefront.solvers.lumps import Lumps, StateLumps, VariableLumps
from wavefront.solvers.problem import Problem

Correction = Callable[[Vector, float], Shift]

ALWAYS_LISTED = 1_000_000  # transitions; up to here, listing the chain costs next to nothing
MOST_LISTED = 40_000_000  # a model's chain is never listed past this
_MOST_EXPLICIT = 400_000_000  # nor is one that came as a list
_WEAK = 1e-4  # a transition this unlikely may be all that joins two parts of the chain


class Guard:
    """Owns the corrections, each of which is built when it is first needed."""

    def __init__(self, problem: Problem, x: Vector) -> None:
        self._problem, self._x = problem, x
        self.variables = problem.space.valuation is not None
        most = MOST_LISTED if self.variables else _MOST_EXPLICIT
        self.listable = problem.space.transitions <= most

    @cached_property
    def by_variable(self) -> Correction:
        return self._correction(VariableLumps(self._problem))

    @cached_property
    def by_coupling(self) -> Correction:
        return self._correction(StateLumps(self._problem))

    @cached_property
    def weakest(self) -> float:
        """About the least probability that a jump has."""
        return _least_rate(self._problem.space.rates) / self._problem.system.diagonal.extremes()[1]

    def corrections(self, change: float, tol: float) -> list[Correction]:
        """Return those that must agree with an iterate that a sweep changes by this much.

        Weak transitions can part a chain along no variable. A sweep then moves the wrong mass
        at about their probability, so a change far below that clears them.
        """
        small = self._problem.space.transitions <= ALWAYS_LISTED
        if not self.listable:
            return [self.by_variable]
        if not self.variables:
            return [self.by_coupling]
        if small or change / tol > self.weakest < _WEAK:
            return [self.by_variable, self.by_coupling]
        return [self.by_variable]

    def _correction(self, lumps: Lumps) -> Correction:
        if self._problem.masses:
            return partial(_once, MassCorrection(self._problem, lumps))
        return partial(_once, ResidualCorrection(self._problem, lumps, self._x))


def _once(correct: Correction, x: Vector, negligible: float) -> Shift:
    """Keep what a correction gathers out of checkpoints. A call must not affect later ones."""
    shift = Shift(*x.engine.once(lambda: correct(x, negligible)))
    return shift._replace(dot_changes=np.array(shift.dot_changes))


def _least_rate(matrix: TiledMatrix) -> float:
    least = None
    for level in (matrix.leaves, matrix.panels, matrix.blocks):
        scale = np.abs(level.scale) if least is None else np.abs(level.scale) * least[level.child]
        least, filled = np.full(level.count, np.inf), np.diff(level.start) > 0
        least[filled] = np.minimum.reduceat(scale, level.start[:-1][filled])
    assert least is not None
    return float(least[0])
