"""Solving a problem by the iterative method that the settings name."""

from __future__ import annotations

import math
from contextlib import closing

import numpy as np

from wavefront.errors import InputError
from wavefront.kernels.lumping_tasks import Rescale
from wavefront.parallel.engine import Engine, Vector
from wavefront.settings import Settings
from wavefront.solvers.driver.iteration import Ending, Iteration, Pilot
from wavefront.solvers.driver.monitor import Monitor, silent
from wavefront.solvers.driver.rescue import Rescue
from wavefront.solvers.driver.start import fill_start, sweeps_backward
from wavefront.solvers.driver.stopping import EstimatedError
from wavefront.solvers.driver.tilt import confirm
from wavefront.solvers.methods import anderson, gmr, tuned_sor
from wavefront.solvers.methods.bgs import Bgs
from wavefront.solvers.methods.jacobi import JacobiMethod
from wavefront.solvers.methods.method import Method
from wavefront.solvers.methods.sor import Sor
from wavefront.solvers.policy import MOST_EXTRAPOLATED, Auto
from wavefront.solvers.problem import Problem, Reason, Relaxation, Solution


def solve(
    engine: Engine, problem: Problem, x: Vector, settings: Settings, monitor: Monitor = silent
) -> Solution:
    """Improve `x` in place; if it is all zero, first choose a start. Failure is not raised.

    The solution of a homogeneous problem is not normalised.
    """
    if not x.norm1():
        fill_start(problem, x, settings)
    engine.begin(problem.system, x)
    method = _method(problem, x, settings)
    # A diverging iterate overflows; the loop sees that in the figures.
    with np.errstate(all="ignore"), closing(Iteration(problem, x, settings, method)) as run:
        pilot: Pilot = Rescue()
        if settings.method == "auto" and isinstance(method, Sor):
            pilot = Auto(run, method)
        ending = run.run(pilot, monitor)
        doubtful = run.guard.doubtful or run.guard.weak or run.slow
        if (
            ending.reason is Reason.CONVERGED
            and run.rule.guarded
            and run.guard.even
            and not doubtful
        ):
            ending, returned = confirm(run, pilot, monitor)
            doubtful = not returned
        estimates = run.errors
        if not run.rule.guarded:  # its figure is a change, not an error
            estimates = EstimatedError(run.history, settings.tol).figures()
    if problem.masses and not run.broken:  # over-relaxation leaves negative masses far in a tail
        engine.each(Rescale(x, engine.ones, engine.ones))
    errors = tuple(error if math.isfinite(error) else None for error in estimates.tolist())
    worst = None if None in errors else float(estimates.max())
    name = run.method.description.split(",")[0] if settings.method == "auto" else settings.method
    note = _note(run, ending)
    last, relaxation = run.method, None
    if isinstance(last, Sor) and ending.reason in (Reason.CONVERGED, Reason.LIMIT):
        relaxation = Relaxation(last.omega, last.backward)
    errors = errors[: len(problem.measures)]
    doubtful = doubtful or ending.reason is Reason.SLOW
    return Solution(ending.reason, worst, errors, name, run.sweeps, note, relaxation, doubtful)


def vectors_needed(states: int, settings: Settings) -> int:
    """Return how many vectors one solve keeps at most, its solution included."""
    if settings.method == "auto" and states <= MOST_EXTRAPOLATED:
        return 1 + anderson.VECTORS
    if settings.method == "sor" and settings.omega is None:
        return 1 + tuned_sor.VECTORS
    return 1 + {"jacobi": 1, "gmr": gmr.VECTORS}.get(settings.method, 0)


def _method(problem: Problem, x: Vector, settings: Settings) -> Method:
    omega = settings.omega or 1.0
    if settings.method == "jacobi":
        return JacobiMethod(problem, x, omega)
    backward = sweeps_backward(problem, x, settings)
    if settings.method == "gmr":
        return gmr.Gmr(problem, x, backward, settings)
    if settings.method == "bgs" or settings.bgs_variable is not None:
        # Suñé et al. do not give the order of their blocks; the reverse one is near their counts.
        reverse = settings.order == "bfs" and settings.bgs_variable is not None
        return Bgs(problem, x, backward or reverse, omega)
    if settings.method == "sor" and settings.omega is None:
        return tuned_sor.TunedSor(problem, x, backward)
    if settings.method in ("auto", "gs", "sor"):
        return Sor(problem, x, backward, omega)
    raise InputError(f"the method {settings.method} cannot solve this problem")


def _note(run: Iteration, ending: Ending) -> str:
    chosen = "; ".join(dict.fromkeys([run.method.description, *run.remarks]))
    if ending.reason in (Reason.CONVERGED, Reason.SLOW):
        return chosen
    settings = run.settings
    figure = "an estimated error" if settings.stop == "error" else "a change"
    error, reached = float(run.errors.max()), ""
    if math.isfinite(error):
        reached = f" with {figure} of {error:.1e} (wanted {settings.tol:g})"
    cause = f": {ending.detail}" if ending.detail else ""
    return (
        f"The iteration ({chosen}) {ending.reason.value} after {run.sweeps:,} sweeps"
        f"{reached}{cause}. Try {_remedy(run, ending.reason)}."
    )


def _remedy(run: Iteration, reason: Reason) -> str:
    settings = run.settings
    other = "--method direct" if settings.method == "auto" else "--method auto"
    if reason is Reason.ROUNDING:
        return "a larger --tol, or --method direct"
    if (settings.omega or 1) > 1 and run.sweeps_needed() > 100 * run.sweeps:
        return f"a smaller --omega, or {other}"
    if reason is Reason.LIMIT:
        needed = run.sweeps_needed()
        more = f" (about {math.ceil(needed):,} more may do)" if 1 <= needed < 1e9 else ""
        return f"a larger --max-sweeps{more}, or {other}"
    return other
