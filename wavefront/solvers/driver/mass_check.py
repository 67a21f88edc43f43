"""The check before stopping: the iterate must agree with its lumped chains.

Nearly decomposable and bistable chains have modes so slow that no rate of convergence shows them.
This is a guard, not a proof: it sees a slow mode only if some partition separates its sides.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from operator import attrgetter

import numpy as np

from wavefront.matrix.field import Field, row_sums
from wavefront.matrix.tiled import TiledMatrix
from wavefront.parallel.engine import Vector
from wavefront.solvers.aggregation.chain import is_listable, transitions_from
from wavefront.solvers.aggregation.correction import (
    Correction,
    MassCorrection,
    ResidualCorrection,
    Shift,
)
from wavefront.solvers.aggregation.lumps import Lumps, StateLumps, VariableLumps
from wavefront.solvers.problem import Problem

Finding = tuple[Correction, Shift]

NEAR = 10  # a mismatch of up to so many tolerances is first left to a few more sweeps
_SETTLINGS = 6
ALWAYS_LISTED = 1_000_000  # transitions; up to here, listing the chain costs next to nothing
ALWAYS_TESTED = 10_000_000  # transitions; up to here, so does the mixing test
_LIKELY = 0.01  # the probability of a jump
_WEAK = 1e-4  # a transition this unlikely may be all that joins two parts of the chain
_NARROW = 30  # and such a bottleneck in a lumped chain may stand for a far narrower one
_RECORDED = (  # the fields of a `Shift`, in the order that checkpoints hold them
    *("mismatch", "view", "change", "dot_changes", "restless"),
    *("split", "bottleneck", "reach", "noise"),
)


def is_even(problem: Problem) -> bool:
    """Whether this is the long run of a large queueing network, all of whose jumps are likely.

    No rate, threshold or gate can raise a barrier there, so the lumped chains and a tilt suffice.
    The mixing test would add a third to the time, since the far corners take long to drain.
    """
    space = problem.space
    large = transitions_from(space, problem.states.size) > ALWAYS_TESTED
    eligible = large and problem.homogeneous and not problem.suspect
    return (
        eligible
        and _weakest(space.rates, problem.system.diagonal) >= _LIKELY
        and space.queueing_network
    )


class Guard:
    """Owns the corrections, each of which is built when it is first needed."""

    def __init__(self, problem: Problem, x: Vector) -> None:
        self.problem, self.x = problem, x
        self.variables = problem.space.valuation is not None
        self.listable = is_listable(problem.space, problem.states)
        self.small = transitions_from(problem.space, problem.states.size) <= ALWAYS_LISTED
        self.thorough = self.small or problem.suspect or not self.variables
        self.even = is_even(problem)
        self.corrected = False  # masses were moved, which may have emptied a likely region
        self.doubtful = False  # the last check by variable saw signs of a slow mode

    @cached_property
    def by_variable(self) -> Correction:
        return self._correction(VariableLumps(self.problem))

    @cached_property
    def by_coupling(self) -> Correction:
        return self._correction(StateLumps(self.problem))

    @cached_property
    def weakest(self) -> float:
        return _weakest(self.problem.space.rates, self.problem.system.diagonal)

    @property
    def weak(self) -> bool:
        return self.weakest < _WEAK

    def remedies(self) -> Iterator[Correction]:
        """Yield the corrections that this chain allows, the cheaper first."""
        if self.variables or not self.listable:
            yield self.by_variable
        if self.listable:
            yield self.by_coupling

    def shortfall(self, change: float, tol: float) -> float:
        """Return by what factor a sweep's change is too large to clear the weak transitions.

        These can part a chain along no variable. A sweep then moves the wrong mass at about their
        probability, so a change far below that clears them.
        """
        if (self.thorough and self.listable) or not self.weak:
            return 0.0
        return change / tol / self.weakest

    def check(self, change: float, tol: float, settle: Callable[[], bool]) -> Iterator[Finding]:
        """Examine an iterate that a sweep changes by this much, with ever dearer corrections.

        A barrier between two likely regions may be far higher than the bottleneck that it leaves
        in one variable, so a bottleneck leaves a doubt.
        """
        for correction in self.remedies():
            shift = self._examined(correction, tol, settle)
            shift = shift._replace(restless=shift.restless and self.corrected)
            if not self.listable or (self.variables and correction is self.by_variable):
                weak = self.shortfall(change, tol) > 1
                self.doubtful = weak or shift.restless or shift.bottleneck > _NARROW
                yield correction, shift._replace(restless=False)
                if not (self.thorough or (self.doubtful and not self.problem.homogeneous)):
                    return
            else:
                yield correction, shift

    def _examined(self, correction: Correction, tol: float, settle: Callable[[], bool]) -> Shift:
        """A slow mode's mismatch stays as it is while the tails settle. A false alarm does not."""
        shift, steady = correction(self.x, 1.0), False
        for _ in range(_SETTLINGS):
            if shift.mismatch <= NEAR * tol or steady or not settle():
                break
            shift, before = correction(self.x, 1.0), shift.reach
            steady = abs(shift.reach - before) < 0.1 * min(1.0, abs(before))
        return shift

    def _correction(self, lumps: Lumps) -> Correction:
        if self.problem.masses:
            return partial(_once, MassCorrection(self.problem, lumps))
        return partial(_once, ResidualCorrection(self.problem, lumps, self.x))


def _once(correct: Correction, x: Vector, trust: float) -> Shift:
    """Keep what a correction gathers out of checkpoints. A call must not affect later ones."""
    recorded = x.engine.once(lambda: attrgetter(*_RECORDED)(correct(x, trust)))
    shift = Shift(**dict(zip(_RECORDED, recorded, strict=True)))
    return shift._replace(dot_changes=np.array(shift.dot_changes))


def is_stiff(rates: TiledMatrix) -> bool:
    """Whether the rates lie so far apart that every long-run measure will be proven."""
    return _weakest(rates, row_sums(rates)) < _WEAK


def _weakest(rates: TiledMatrix, exit_rates: Field) -> float:
    """Return about the least probability that a jump has."""
    return _least_rate(rates) / (exit_rates.extremes()[1] or 1.0)


def _least_rate(matrix: TiledMatrix) -> float:
    least = None
    for level in (matrix.leaves, matrix.panels, matrix.blocks):
        scale = np.abs(level.scale) if least is None else np.abs(level.scale) * least[level.child]
        least, filled = np.full(level.count, np.inf), np.diff(level.start) > 0
        least[filled] = np.minimum.reduceat(scale, level.start[:-1][filled])
    assert least is not None
    return float(least[0])
