"""Tilting a stationary vector: a check for slow modes that costs a fraction of the mixing test.

Mass that cannot cross some barrier stays where it was put. So a little of it is put elsewhere, and
the iteration has to bring the same measures back.
"""

from __future__ import annotations

from wavefront.matrix.field import Field
from wavefront.parallel.engine import Vector
from wavefront.solvers.problem import Problem
from wavefront.util.arrays import Floats

_TILT = 50  # tolerances by which a measure is displaced


def probe_means(problem: Problem, x: Vector) -> Floats:
    """Return the means under `x` of the problem's measures, or else of its exit rates."""
    return x.dots(_probes(problem)) / x.sum()


def tilt(problem: Problem, x: Vector, tol: float) -> Floats:
    """Favour the states in which the measures are high; return `probe_means` from before."""
    probes, means, total = _probes(problem), probe_means(problem, x), x.sum()
    factor = x.engine.ones
    for place, (probe, mean) in enumerate(zip(probes, means.tolist(), strict=True)):
        centred = probe + Field.constant(x.layout, -mean)
        if (variance := x.dot(centred * centred) / total) > 0:
            most = 1 / (max(map(abs, centred.extremes())) * len(probes))
            slope = min(_TILT * tol * abs(mean) / variance, most)
            # Unequal slopes keep a probe and its complement from cancelling.
            factor = factor + centred * (slope / (2 - 1 / (place + 1)))
    x.multiply(factor)
    return means


def _probes(problem: Problem) -> tuple[Field, ...]:
    return problem.measures or (problem.system.diagonal,)
