"""Where an iteration starts, and which way it sweeps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wavefront.matrix.field import row_sums
from wavefront.matrix.ragged import starts_of
from wavefront.matrix.tiled import Entries, TiledMatrix
from wavefront.parallel.vector import Vector
from wavefront.settings import Settings
from wavefront.solvers.problem import Problem


def fill_start(problem: Problem, x: Vector, settings: Settings) -> None:
    """With `--order bfs` take the vector of Suñé et al., in which all states have equal flows."""
    paper = settings.order == "bfs" and problem.masses
    x.fill((problem.system.active or 1.0) if problem.homogeneous or paper else 0.0)
    if paper:
        x.divide(problem.system.diagonal)
    if problem.homogeneous:
        x.scale(1 / x.sum())


def sweeps_backward(problem: Problem, x: Vector, settings: Settings) -> bool:
    """A sweep carries mass along every transition that runs its way, so follow the greater flow."""
    if settings.order != "auto":
        return settings.order == "backward"
    return (forward_share(problem, x) < 0.5) != problem.adjoint


def forward_share(problem: Problem, x: Vector) -> float:
    """Return the share of the flow that runs to later states, when x gives the masses."""
    later, exit_rates = row_sums(_upper(problem.space.rates)), problem.system.diagonal
    if problem.masses and (flow := x.dot(exit_rates)) > 0:
        return x.dot(later) / flow
    with x.engine.vector(problem.system.active or 1.0) as equal:
        return equal.dot(later) / (equal.dot(exit_rates) or 1.0)


def _upper(matrix: TiledMatrix) -> TiledMatrix:
    """Return the entries above the diagonal. Each level gets a second copy that is cut there."""

    def cut(level: Entries, children: int) -> Entries:
        child = level.child + children * (level.row == level.column) if children else level.child
        return replace(level, child=child).kept(level.row <= level.column)

    def doubled(level: Entries, children: int) -> Entries:
        both = level, cut(level, children)
        lengths = np.concatenate([np.diff(part.start) for part in both])
        columns = zip(*((p.row, p.column, p.scale, p.child) for p in both), strict=True)
        return Entries(starts_of(lengths), *map(np.concatenate, columns))

    panels, leaves = matrix.panels, matrix.leaves
    blocks = cut(matrix.blocks, panels.count)
    return TiledMatrix(matrix.layout, blocks, doubled(panels, leaves.count), doubled(leaves, 0))
