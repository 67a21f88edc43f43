"""Confirming a stationary vector by a tilt, which costs a fraction of the test in `mixing`.

Mass that cannot cross some barrier stays where it was put. So a little of it is put elsewhere, and
the iteration has to bring the same measures back.
"""

from __future__ import annotations

import numpy as np

from wavefront.matrix.field import Field
from wavefront.solvers.driver.iteration import Ending, Iteration, Pilot
from wavefront.solvers.driver.monitor import Monitor
from wavefront.util.arrays import Floats

_TILT = 50  # tolerances by which a measure is displaced
_RETURN = 2  # and within which it must return


def confirm(run: Iteration, pilot: Pilot, monitor: Monitor) -> tuple[Ending, bool]:
    """Go on with an iteration that has converged. Also return whether the measures came back."""
    probes = run.problem.measures or (run.problem.system.diagonal,)
    before = _means(run, probes)
    _tilt(run, probes, before)
    run.checking = False
    ending = pilot(run) or run.run(pilot, monitor)
    after = _means(run, probes)
    return ending, bool(
        np.all(np.abs(after - before) <= _RETURN * run.settings.tol * np.abs(after))
    )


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
