"""Confirming a stationary vector that was too large to be checked state by state.

Mass that cannot cross some barrier stays where it was put. So the mass is put elsewhere, a little
or all of it, and the iteration has to bring the same measures back.
"""

from __future__ import annotations

import numpy as np

from wavefront.arrays import Floats
from wavefront.matrix.field import Field
from wavefront.solvers.iteration import Ending, Iteration, Pilot
from wavefront.solvers.monitor import Monitor
from wavefront.solvers.problem import Reason
from wavefront.solvers.start import fill_second_start, fill_start

_TILT = 50  # tolerances by which a measure is displaced
_RETURN = 2  # and within which it must return
_AGREEMENT = 4  # tolerances by which the results of two starts may differ


def confirm(run: Iteration, pilot: Pilot, monitor: Monitor) -> Ending:
    """Go on with an iteration that has converged, until it has done so twice alike."""
    guard, tol = run.guard, run.settings.tol
    probes = run.problem.measures or (run.problem.system.diagonal,)
    before = _means(run, probes)

    def resume() -> tuple[Ending, Floats]:
        ending = pilot(run) or run.run(pilot, monitor)
        after = _means(run, probes)
        size = np.abs(after) + np.array(run.problem.scales or 0.0)
        gaps = np.divide(np.abs(after - before), size, out=1.0 * (after != before), where=size > 0)
        return ending, gaps

    if not guard.doubtful:
        _tilt(run, probes, before)
        run.checking = False
        ending, gaps = resume()
        run.checking = True
        if ending.reason is not Reason.CONVERGED or gaps.max() <= _RETURN * tol:
            return ending

    run.start = fill_second_start
    run.restart()
    ending, gaps = resume()
    if ending.reason is Reason.LIMIT:  # a solve that went on from here would confirm itself
        fill_start(run.problem, run.x, run.settings)
    if ending.reason is not Reason.CONVERGED:
        return ending
    if gaps.max() <= _AGREEMENT * tol:
        run.remarks.append("confirmed from a second start")
        return ending
    run.errors = np.maximum(run.errors, gaps)
    if not guard.listable:
        return Ending(Reason.UNBALANCED, "two starts lead to different results")
    guard.thorough = True
    return run.run(pilot, monitor)


def _means(run: Iteration, fields: tuple[Field, ...]) -> Floats:
    return run.x.dots(fields) / run.x.sum()


def _tilt(run: Iteration, probes: tuple[Field, ...], means: Floats) -> None:
    """Favour the states in which the probes are high. A slow mode that matters keeps the bias."""
    x, total = run.x, run.x.sum()
    factor = x.engine.ones
    for place, (probe, mean) in enumerate(zip(probes, means.tolist(), strict=True)):
        centred = probe + Field.constant(x.layout, -mean)
        if (variance := x.dot(centred * centred) / total) > 0:
            most = 1 / (max(map(abs, centred.extremes())) * len(probes))
            slope = min(_TILT * run.settings.tol * abs(mean) / variance, most)
            # Unequal slopes keep a probe and its complement from cancelling.
            factor = factor + centred * (slope / (2 - 1 / (place + 1)))
    x.multiply(factor)
    run.method.disturbed()
    run.forget()
