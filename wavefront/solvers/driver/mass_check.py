"""The check before stopping: the iterate must agree with its lumped chains.

Nearly decomposable and bistable chains have modes so slow that no rate of convergence shows them.
This is no proof: it sees a slow mode only if some partition separates its sides.
"""

from __future__ import annotations

from contextlib import closing
from functools import cached_property
from operator import attrgetter

import numpy as np

from wavefront.matrix.field import Field
from wavefront.matrix.tiled import TiledMatrix
from wavefront.parallel.engine import Vector
from wavefront.solvers.aggregation.correction import TINY, CorrectionReport, MassCorrection
from wavefront.solvers.multilevel.hierarchy import Hierarchy, level_vectors
from wavefront.solvers.problem import Problem

_RECORDED = (  # the fields of a `CorrectionReport`, in the order that checkpoints hold them
    *("mismatch", "partition", "change", "dot_changes", "growing"),
    *("split", "bottleneck", "reach"),
)


class MassCheck:
    """The lumped chains that a vector of masses can be compared with."""

    def __init__(self, problem: Problem, x: Vector) -> None:
        self.problem, self.x = problem, x
        self.variables = problem.space.valuation is not None

    def by_variable(self, apply: bool = False) -> CorrectionReport:
        """Compare with the chains lumped by variable and by blocks, or `apply` their masses."""
        fields = attrgetter(*_RECORDED)
        recorded = self.x.engine.once(lambda: fields(self._correction(self.x, apply)))
        shift = CorrectionReport(**dict(zip(_RECORDED, recorded, strict=False)))
        return shift._replace(dot_changes=np.array(shift.dot_changes))

    def by_coupling(self) -> tuple[CorrectionReport, float]:
        """Compare with the coarse levels of multilevel aggregation. Also return the sweeps."""
        problem, x, space = self.problem, self.x, self.problem.space
        x.engine.require(2 + level_vectors(space.layout.states, space.transitions))
        levels = Hierarchy(x.engine, space, problem.system, problem.outflow(), problem.states)
        with closing(levels), x.copy() as new, levels.source() as source:
            warnings, sweeps = levels.once(
                lambda: levels.balance(new, source, again=False), "check"
            )
            total, values = x.norm1(), x.dots(problem.measures)
            new.combine((total / new.sum() if problem.homogeneous else 1.0, new), (-1.0, x))
            change, moved = new.norm1(), np.abs(new.dots(problem.measures))
        relative = moved / (np.abs(values) + np.array(problem.scales or 0.0) + TINY * total)
        whole = change / total if problem.whole or not problem.measures else 0.0
        found = float(relative.max(initial=whole)), "strongly coupled states", change, moved
        return CorrectionReport(*found, *warnings), sweeps

    @cached_property
    def _correction(self) -> MassCorrection:
        return MassCorrection(self.problem)


def weakest_jump(rates: TiledMatrix, exit_rates: Field) -> float:
    """Estimate the least probability of a jump: the least rate over the greatest exit rate."""
    least = None
    for level in (rates.leaves, rates.panels, rates.blocks):
        scale = np.abs(level.scale) if least is None else np.abs(level.scale) * least[level.child]
        least, filled = np.full(level.count, np.inf), np.diff(level.start) > 0
        least[filled] = np.minimum.reduceat(scale, level.start[:-1][filled])
    assert least is not None
    return float(least[0]) / (exit_rates.extremes()[1] or 1.0)
