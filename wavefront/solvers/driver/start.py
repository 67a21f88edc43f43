"""Where an iteration starts, and which way it sweeps."""

from __future__ import annotations

from weakref import WeakKeyDictionary

from wavefront.matrix.field import Field, row_sums
from wavefront.parallel.engine import Vector
from wavefront.settings import Settings
from wavefront.solvers.problem import Problem

# From a chain's exit rates to the part of them that leads to later states.
_LATER: WeakKeyDictionary[Field, Field] = WeakKeyDictionary()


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


def sweeps_backward(problem: Problem, x: Vector, settings: Settings) -> bool:
    """A sweep carries mass along every transition that runs its way, so follow the greater flow."""
    if settings.order != "auto":
        return settings.order == "backward"
    return share_along(problem, x, backward=False) < 0.5


def share_along(problem: Problem, x: Vector, backward: bool) -> float:
    """Return the share of the flow that a sweep carries along, by the best masses at hand."""
    exit_rates = problem.system.diagonal
    if (later := _LATER.get(exit_rates)) is None:
        later = _LATER[exit_rates] = row_sums(problem.space.rates.upper())
    masses = x if problem.masses else problem.weights
    if masses and (flow := masses.dot(exit_rates)) > 0:
        share = masses.dot(later) / flow
    else:
        with x.engine.vector(problem.system.active or 1.0) as equal:
            share = equal.dot(later) / (equal.dot(exit_rates) or 1.0)
    return 1 - share if backward else share
