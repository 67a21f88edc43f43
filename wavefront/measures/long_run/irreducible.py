"""Long-run means within one bottom component, and their derivatives.

The distribution p solves p Q = 0. Its derivative solves p' Q = -p Q', up to a multiple of p, which
does not matter to a reward that is centred on its mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from wavefront.kernels.sweep.tasks import System
from wavefront.matrix.field import Field
from wavefront.matrix.space import StateSet
from wavefront.measures.elimination import DirectSolver, cancellation
from wavefront.measures.likeliest import largest_entry
from wavefront.measures.reward import Means, Reward
from wavefront.measures.solve_log import SolveLog
from wavefront.parallel.engine import Vector
from wavefront.solvers.driver.mixing import mixes
from wavefront.solvers.driver.start import fill_start, share_along
from wavefront.solvers.methods.sor import shuttle
from wavefront.solvers.policy import LONGEST_TEST, SHORTEST_TEST, tilt_suffices
from wavefront.solvers.problem import Problem
from wavefront.util.arrays import Floats, Ints

_ROUGH = 4  # sweeps that show a likely state
_TESTING = "testing for slow modes"


def component_means(
    log: SolveLog, states: StateSet, rewards: Sequence[Reward], share: float, out: Vector | None
) -> Means:
    """Return the rewards' means, and last that of the distribution as a whole.

    The distribution is only sought, and put into `out`, if that is given.
    """
    means = Means.zeros(len(rewards) + 1, len(log.names))
    means.values[-1, 0] = 1
    rows = []
    for row, reward in enumerate(rewards):
        if (level := reward.constant_in(states)) is None:
            rows.append(row)
        else:
            means.values[row] = level
    if rows or out:
        layout = log.analysis.space.layout
        open_rewards = [rewards[row] for row in rows]
        if out or log.names:
            rows.append(len(rewards))
            open_rewards.append(Reward.fixed(Field.constant(layout, 1.0), log.names))
        found = log.settle(
            states,
            lambda indices, solver: _eliminate(indices, solver, open_rewards, out),
            partial(_iterate, log, states, open_rewards, share, out),
        )
        means.put(rows, found)
    return means


def _eliminate(
    indices: Ints, solver: DirectSolver, rewards: Sequence[Reward], out: Vector | None
) -> Means:
    weights = np.array([reward.at(indices) for reward in rewards])
    x, values = solver.long_run(weights)
    if out:
        out.fill(0.0)
        out.set(indices, x)
    magnitudes = (abs(weights[:, 0]) * x).sum(axis=1)
    return Means(values[..., 0], solver.rounding * cancellation(values[:, 0, 0], magnitudes))


def _iterate(
    log: SolveLog, states: StateSet, rewards: Sequence[Reward], share: float, out: Vector | None
) -> Means:
    analysis = log.analysis
    system = System(analysis.inflow, analysis.exit_rates, analysis.mask(states))
    measures = tuple(reward.rate for reward in rewards)
    problem = Problem(analysis.space, states, system, lambda: analysis.outflow, measures)
    with nullcontext(out) if out else analysis.engine.vector() as x:
        guarded = log.settings.stop == "error"
        testing = guarded and not tilt_suffices(problem)
        if testing and not log.values_only:  # first, since the test overwrites the vector
            problem = replace(problem, suspect=not _mixes_beforehand(log, problem, x))
        if not log.values_only:
            x.fill(0.0)
        before = log.sweeps
        errors = log.solve(problem, x, share, "closed")
        outcome = log.outcome
        if guarded and outcome.needs_proof and not (testing or log.values_only or outcome.halted):
            problem = replace(problem, suspect=not _mixes_beside(log, problem, x))
            if problem.suspect and not outcome.failure:
                errors = log.solve(problem, x, share, "closed")
        total = x.sum()
        if out or log.names:
            x.scale(1 / total if total else 0.0)
            total = 1.0 if total else 0.0
        with np.errstate(all="ignore"):
            values = np.array([x.dots(reward.fields) for reward in rewards]) / total
        if len(rewards) > 1 and np.isfinite(values).all():
            for column, name in enumerate(log.names, 1):
                values[:-1, column] += _slopes(log, problem, x, values[:-1, 0], name, share)
        settled = outcome.needs_proof or outcome.failure or outcome.halted or log.settings.certify
        if testing and log.values_only and not settled:
            outcome.needs_proof = not _mixes(log, problem, x, log.sweeps - before)
    return Means(values, errors)


def _mixes_beforehand(log: SolveLog, problem: Problem, x: Vector) -> bool:
    """The answer decides how the vector is checked, for which no proof can vouch."""
    fill_start(problem, x, log.settings)
    shuttle(problem, x, _ROUGH)
    log.spend(_ROUGH, _TESTING)
    return _mixes(log, problem, x, LONGEST_TEST)


def _mixes_beside(log: SolveLog, problem: Problem, x: Vector) -> bool:
    with x.copy() as spare:
        return _mixes(log, problem, spare, LONGEST_TEST)


def _mixes(log: SolveLog, problem: Problem, x: Vector, sweeps: int) -> bool:
    """Test the component from the likeliest state of `x`, which is overwritten."""
    analysis = log.analysis
    likeliest = largest_entry(x)
    backward = share_along(problem, x, backward=False) >= 0.5  # h spreads against the flow
    system = replace(problem.system, operator=analysis.outflow)
    limit = min(max(sweeps, SHORTEST_TEST), log.settings.max_sweeps)
    spend = partial(log.spend, activity=_TESTING)
    return likeliest in problem.states and mixes(system, x, likeliest, backward, limit, spend)


def _slopes(
    log: SolveLog, problem: Problem, x: Vector, means: Floats, name: str, share: float
) -> Floats:
    """Return what the change of the distribution adds to the derivative of each mean."""
    centred = tuple(
        measure + Field.constant(measure.layout, -mean)
        for measure, mean in zip(problem.measures, means, strict=False)
    )
    # An availability near 1 moves only as much as its complement does.
    spreads = [min(-low, high) for low, high in map(Field.extremes, centred)]
    sizes = np.minimum(abs(means), np.abs(spreads))
    with log.analysis.flow_slope(x, name, problem.system.active) as forcing:
        return log.slopes(replace(problem, measures=centred), x, forcing, name, sizes, share)
