"""The check before stopping: the iterate must agree with its lumped chains.

Nearly decomposable and bistable chains have modes so slow that no rate of convergence shows them.
This is no proof: it sees a slow mode only if some partition separates its sides.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from operator import attrgetter

import numpy as np

from wavefront.matrix.field import Field
from wavefront.matrix.tiled import TiledMatrix
from wavefront.parallel.engine import Vector
from wavefront.solvers.aggregation.chain import is_listable
from wavefront.solvers.aggregation.correction import (
    Correction,
    CorrectionReport,
    MassCorrection,
    ResidualCorrection,
)
from wavefront.solvers.aggregation.lumps import Lumps, StateLumps, VariableLumps
from wavefront.solvers.problem import Problem

_RECORDED = (  # the fields of a `CorrectionReport`, in the order that checkpoints hold them
    *("mismatch", "partition", "change", "dot_changes", "growing"),
    *("split", "bottleneck", "reach", "noise"),
)


class MassCheck:
    """The lumped chains that a problem's iterate can be compared with, and corrected from."""

    def __init__(self, problem: Problem, x: Vector) -> None:
        self.problem, self.x = problem, x
        self.variables = problem.space.valuation is not None
        self.listable = is_listable(problem.space, problem.states)

    @cached_property
    def by_variable(self) -> Correction:
        """From the chains lumped by each variable, and by blocks."""
        return self._correction(VariableLumps(self.problem))

    @cached_property
    def by_coupling(self) -> Correction:
        """From the listed chain, lumped on many levels by its strongest flows."""
        return self._correction(StateLumps(self.problem))

    @property
    def coarsest(self) -> Correction | None:
        """The correction by variable, unless the chain has no variables and can be listed."""
        return self.by_variable if self.variables or not self.listable else None

    def corrections(self) -> Iterator[Correction]:
        """Yield those that this chain allows, the cheaper first. Each is built when it is due."""
        if self.coarsest:
            yield self.coarsest
        if self.listable:
            yield self.by_coupling

    def _correction(self, lumps: Lumps) -> Correction:
        if self.problem.masses:
            return partial(_once, MassCorrection(self.problem, lumps))
        return partial(_once, ResidualCorrection(self.problem, lumps, self.x))


def _once(correct: Correction, x: Vector, trust: float) -> CorrectionReport:
    """Keep what a correction gathers out of checkpoints. A call must not affect later ones."""
    recorded = x.engine.once(lambda: attrgetter(*_RECORDED)(correct(x, trust)))
    shift = CorrectionReport(**dict(zip(_RECORDED, recorded, strict=True)))
    return shift._replace(dot_changes=np.array(shift.dot_changes))


def weakest_jump(rates: TiledMatrix, exit_rates: Field) -> float:
    """Estimate the least probability of a jump: the least rate over the greatest exit rate."""
    least = None
    for level in (rates.leaves, rates.panels, rates.blocks):
        scale = np.abs(level.scale) if least is None else np.abs(level.scale) * least[level.child]
        least, filled = np.full(level.count, np.inf), np.diff(level.start) > 0
        least[filled] = np.minimum.reduceat(scale, level.start[:-1][filled])
    assert least is not None
    return float(least[0]) / (exit_rates.extremes()[1] or 1.0)
