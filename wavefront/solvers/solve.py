"""Solving a problem by the iterative method that the settings name."""

from __future__ import annotations

import math
from contextlib import closing

import numpy as np

from wavefront.errors import InputError
from wavefront.kernels.lumping_tasks import Rescale
from wavefront.parallel.engine import Engine, Vector
from wavefront.settings import Settings
from wavefront.solvers.driver.iteration import Iteration
from wavefront.solvers.driver.monitor import Monitor, silent
from wavefront.solvers.driver.start import fill_start, sweeps_backward
from wavefront.solvers.driver.steps import Stop
from wavefront.solvers.methods import anderson, gmr, tuned_sor
from wavefront.solvers.methods.bgs import Bgs
from wavefront.solvers.methods.jacobi import JacobiMethod
from wavefront.solvers.methods.method import Method
from wavefront.solvers.methods.sor import Sor
from wavefront.solvers.policy import MOST_EXTRAPOLATED, EliminationPolicy, Policy
from wavefront.solvers.problem import Problem, Reason, Relaxation, Solution
from wavefront.solvers.stopping import EstimatedError


def solve(
    engine: Engine,
    problem: Problem,
    x: Vector,
    settings: Settings,
    monitor: Monitor = silent,
    elimination: EliminationPolicy | None = None,
) -> Solution:
    """Improve `x` in place; if it is all zero, first choose a start. Failure is not raised.

    The solution of a homogeneous problem is not normalised. With `elimination`, the solve may end
    by leaving the problem to that.
    """
    if not x.norm1():
        fill_start(problem, x, settings)
    engine.begin(problem.system, x)
    run = Iteration(problem, x, settings, _method(problem, x, settings), monitor)
    policy = Policy(run, elimination)
    # A diverging iterate overflows; the policy sees that in the figures.
    with np.errstate(all="ignore"), closing(run), closing(policy.steps()) as steps:
        for step in steps:
            run.take(step)
        estimates = run.errors
        if not run.rule.guarded:  # its figure is a change, not an error
            estimates = EstimatedError(run.history, settings.tol).figures()
    if problem.masses and not run.broken:  # over-relaxation leaves negative masses far in a tail
        engine.each(Rescale(x, engine.ones, engine.ones))
    errors = tuple(error if math.isfinite(error) else None for error in estimates.tolist())
    worst = None if None in errors else float(estimates.max())
    name = run.method.description.split(",")[0] if settings.method == "auto" else settings.method
    stop, relaxation = policy.stop, None
    if isinstance(run.method, Sor) and stop.reason in (Reason.CONVERGED, Reason.LIMIT):
        relaxation = Relaxation(run.method.omega, run.method.backward)
    errors, note = errors[: len(problem.measures)], _note(run, stop)
    return Solution(stop.reason, worst, errors, name, run.sweeps, note, relaxation, policy.doubtful)


def vectors_needed(states: int, settings: Settings) -> int:
    """Return how many vectors one solve keeps at most, its solution included."""
    if settings.method == "auto" and states <= MOST_EXTRAPOLATED:
        return 1 + anderson.VECTORS
    if settings.method == "sor" and settings.omega is None:
        return 1 + tuned_sor.VECTORS
    return 1 + {"jacobi": 1, "gmr": gmr.VECTORS}.get(settings.method, 0)


def _method(problem: Problem, x: Vector, settings: Settings) -> Method:
    """Return the method that the settings name. `auto` begins with Gauss-Seidel."""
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
    if settings.method in ("auto", "gs", "sor", "multilevel"):  # the policy starts the last
        return Sor(problem, x, backward, omega)
    raise InputError(f"the method {settings.method} cannot solve this problem")


def _note(run: Iteration, stop: Stop) -> str:
    """Say what was chosen, and if the solve failed, why it stopped and what to try."""
    if not run.sweeps and stop.reason is Reason.SLOW:
        return ""
    chosen = "; ".join(dict.fromkeys([run.method.description, *run.remarks]))
    if stop.reason in (Reason.CONVERGED, Reason.SLOW):
        return chosen
    settings = run.settings
    figure = "an estimated error" if settings.stop == "error" else "a change"
    error, reached = float(run.errors.max()), ""
    if math.isfinite(error):
        reached = f" with {figure} of {error:.1e} (wanted {settings.tol:g})"
    cause = f": {stop.detail}" if stop.detail else ""
    return (
        f"The iteration ({chosen}) {stop.reason.value} after {run.sweeps:,} sweeps"
        f"{reached}{cause}. Try {_remedy(run, stop.reason)}."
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
