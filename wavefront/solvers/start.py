"""Where an iteration starts, and which way it sweeps."""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from wavefront.matrix.field import Field, row_sums
from wavefront.matrix.ragged import starts_of
from wavefront.matrix.tiled import Entries, TiledMatrix
from wavefront.parallel.vector import Vector
from wavefront.settings import Settings
from wavefront.solvers.problem import Problem

_LATER: WeakKeyDictionary[Field, Field] = (
    WeakKeyDictionary()
)  # by exit rates: those to later states


def fill_start(problem: Problem, x: Vector, settings: Settings) -> None:
    """With `--order bfs` take the vector of Suñé et al., in which all states have equal flows."""
    active = problem.system.active
    if settings.order == "bfs" and problem.masses:
        x.fill(active or 1.0)
        x.divide(problem.system.diagonal)
        if problem.homogeneous:
            x.scale(1 / x.sum())
    elif problem.homogeneous and active:
        x.fill(active)
        x.scale(1 / problem.states.size)
    else:
        x.fill(1 / problem.states.size if problem.homogeneous else 0.0)


def fill_second_start(problem: Problem, x: Vector, settings: Settings) -> None:
    """Put nearly all mass into one state, which is as unlike the first start as can be."""
    initial = problem.space.initial
    fill_start(problem, x, settings)
    x.scale(settings.tol / 1000)
    x.set([initial if initial in problem.states else problem.states.first()], 1.0)


def sweeps_backward(problem: Problem, x: Vector, settings: Settings) -> bool:
    """A sweep carries mass along every transition that runs its way, so follow the greater flow."""
    if settings.order != "auto":
        return settings.order == "backward"
    return share_along(problem, x, backward=False) < 0.5


def share_along(problem: Problem, x: Vector, backward: bool) -> float:
    """Return the share of the flow that a sweep carries along, by the best masses at hand."""
    exit_rates = problem.system.diagonal
    if (later := _LATER.get(exit_rates)) is None:
        later = _LATER[exit_rates] = row_sums(_upper(problem.space.rates))
    masses = x if problem.masses else problem.weights
    if masses and (flow := masses.dot(exit_rates)) > 0:
        share = masses.dot(later) / flow
    else:
        with x.engine.vector(problem.system.active or 1.0) as equal:
            share = equal.dot(later) / (equal.dot(exit_rates) or 1.0)
    return 1 - share if backward else share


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
