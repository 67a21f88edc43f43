"""The mean time to failure, and other means until absorption, by three methods.

They are those of Heidelberger, Muppala and Trivedi, "Accelerating Mean Time to Failure
Computations", whose equations the numbers refer to. The chain starts in state 1 and is absorbed in
the failed states F. Making a small set A of states absorbing too, here called the anchors, speeds
up the iteration. Any reward may take the place of time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from wavefront.matrix.rates import Rates
from wavefront.matrix.space import StateSet
from wavefront.measures.absorption.anchors import choose_anchors
from wavefront.measures.absorption.excursions import Absorption, Excursions
from wavefront.measures.analysis import start_masses
from wavefront.measures.elimination import DirectSolver
from wavefront.measures.reward import Means, Reward
from wavefront.measures.solve_log import SolveLog
from wavefront.measures.stages import find_stages
from wavefront.parallel.engine import Vector
from wavefront.util.arrays import Floats, Ints


def standard_method(problem: Absorption) -> Means:
    """Solve with only F absorbing (section 3): the rarer failure is, the slower this converges."""
    path = Excursions(problem, np.zeros(0, np.int64))
    return path.means(path.t[..., 0], np.ones(1)) if path.finite else problem.unknown()


def single_state_method(problem: Absorption, state: int) -> Means:
    """Solve with A = {1}, by the ratio formula (10): MTTF = E[min(T_F, T_1)] / P(T_F < T_1)."""
    cycle = Excursions(problem, np.array([state]))  # one set of equations (4) gives both parts
    if not cycle.finite:
        return problem.unknown()
    # Eliminating the one state divides t by the chance of failure, and differentiates the ratio.
    ratio, p0 = _equation_9(cycle.H, cycle.failure), np.ones(1)
    return cycle.means(ratio.earned(p0, cycle.t).values, ratio.occupation(p0))


def multiple_state_method(problem: Absorption, anchors: Ints) -> Means:
    """Solve with any A (section 4): y(i) = t(i) + sum over j in A of H(i, j) y(j), MTTF = y(1)."""
    # Step 1: |A| sets of equations (4) give t(i) and H(i, j).
    found, size = Excursions(problem, anchors), len(anchors)
    if not found.finite:
        return problem.unknown()
    # Step 2: one set of equations (9), by elimination.
    y = _equation_9(found.H[:size], found.failure[:size])
    if not problem.start:
        p0 = np.eye(size)[0]
        return found.means(y.earned(p0, found.t).values, y.occupation(p0))
    # An initial probability vector takes one more set of (4), which leads from it into A.
    p0 = problem.start.get(anchors) + found.H[size, :, 0]
    values = y.earned(p0, found.t[..., :size]).values + found.t[..., size]
    return found.means(values, np.append(y.occupation(p0), 1.0))


def _equation_9(H: Floats, failure: Floats) -> DirectSolver:
    """Return the chain on A. Its chance of failure is a sum of its own, never 1 less that of H."""
    parts = [(Rates.from_dense(H[..., k]), failure[:, k]) for k in range(failure.shape[1])]
    return DirectSolver(parts[0], parts[1:])


def absorption_means(
    log: SolveLog,
    states: StateSet,
    rewards: Sequence[Reward],
    share: float = 1.0,
    start: Vector | None = None,
    out: Vector | None = None,
) -> Means:
    """Return the mean rewards until the transient `states` are left. See `Absorption`."""
    means = Means.zeros(len(rewards), len(log.names))
    if not states or not (start or log.analysis.space.initial in states):
        return means
    if rows := [row for row, reward in enumerate(rewards) if not reward.vanishes(states)]:
        problem = Absorption(log, states, [rewards[row] for row in rows], share, start, out)
        found = log.settle(
            states,
            partial(_eliminate, problem),
            partial(_iterate, problem),
            partial(_in_stages, problem),
        )
        means.put(rows, found)
    return means


def _iterate(problem: Absorption) -> Means:
    anchors = choose_anchors(problem)
    with problem.vectors:
        if not len(anchors):
            return standard_method(problem)
        if len(anchors) == 1 and not problem.start:
            return single_state_method(problem, anchors[0])
        return multiple_state_method(problem, anchors)


def _in_stages(problem: Absorption) -> Means | None:
    log = problem.log
    stages = find_stages(log.analysis, problem.states, log.settings.method == "direct", log.watch)
    if not stages:
        return None
    if means := stages.earned(problem.start, problem.rewards, log.names, problem.out):
        log.outcome.notes.append(stages.note)
    log.sweeps += math.ceil(stages.passes)
    return means


def _eliminate(problem: Absorption, indices: Ints, solver: DirectSolver) -> Means:
    p0 = start_masses(problem.start or problem.log.analysis.space.initial, indices)
    if problem.out:
        problem.out.fill(0.0)
        problem.out.set(indices, solver.occupation(p0))
    return solver.earned(p0, np.array([reward.at(indices) for reward in problem.rewards]))
