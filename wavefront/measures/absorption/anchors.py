"""Choosing the anchors: the states made absorbing, so that a time to failure converges quickly.

Heidelberger, Muppala and Trivedi ("Accelerating Mean Time to Failure Computations", section 4.5)
take the initial state and the most probable ones. Here a few sweeps push the start distribution
on until it has settled, and show which states are visited most.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wavefront.errors import TooLargeError
from wavefront.kernels.sweep.tasks import Figures, Sweep, System
from wavefront.measures.absorption.excursions import Absorption
from wavefront.measures.likeliest import most_probable
from wavefront.measures.solve_log import SolveLog
from wavefront.parallel.engine import Vector
from wavefront.util.arrays import Ints

MOST_ANCHORS = 100
_PILOT_SWEEPS = 120
_BRIEF = 8  # of those, where a slow chain is left to a proof, which needs no anchors
_SETTLED = 0.02  # the share of the visits that a sweep still moves
_DYING = 0.5  # a sweep that keeps less than this share of the visits needs no help
_RIVAL = 3.0  # visited this many times as often as the initial state, a state is worth a solve
_DOMINANT = 1e-3  # the share of the visits below which an anchor is slower than aggregation


def choose_anchors(problem: Absorption) -> Ints:
    """Return the paper's set A, with the initial state first unless the start is a distribution."""
    log, states = problem.log, problem.states.size
    count = log.settings.anchors
    given = [] if problem.start else [log.analysis.space.initial]
    if count is not None and min(count, states) > MOST_ANCHORS:
        raise TooLargeError(f"{count} anchors are past the limit of {MOST_ANCHORS}; try 2 or 3.")
    if count is not None and count <= len(given):
        return np.array(given[:count], np.int64)
    if count is None and log.provable and log.settings.method == "multilevel":
        return np.zeros(0, np.int64)
    engine, system = log.analysis.engine, problem.system(problem.states)
    with engine.vector() as x:
        dying = _count_visits(log, system, x)
        best, visits = most_probable(engine, x, count or 1, system.diagonal)
        total = x.dot(system.diagonal)
        at_start = float((x.get(given) * system.diagonal.at(np.array(given, np.int64))).sum())
    chosen = list(dict.fromkeys([*given, *best.tolist()]))
    if count is None and len(best):
        # Without an anchor, rounding in the differentiated equations adds up until failure.
        if log.provable and visits[0] < _DOMINANT * total:
            chosen = []
        elif dying or visits[0] < _RIVAL * at_start:
            chosen = given
    return np.array(chosen[:count], np.int64)


def _count_visits(log: SolveLog, system: System, x: Vector) -> bool:
    """Sweep to and fro with the source given just once; return whether the mass soon dies out."""
    engine, weights = log.analysis.engine, (system.diagonal,)
    unfed = replace(system, constant=None, forcing=None)
    visits = 0.0
    for step in range(min(_BRIEF if log.provable else _PILOT_SWEEPS, log.sweeps_left // 4)):
        task = Sweep(unfed if step else system, x, backward=step % 2 == 1, weights=weights)
        figures = Figures.of(engine.sweep(task)[0])
        log.spend(1, "choosing anchors")
        engine.checkpoint()
        kept, visits = figures.dots[0] / visits if visits else 1.0, figures.dots[0]
        if visits < 1e-100:
            return True
        if step >= 2 and figures.flow_change <= (_SETTLED + abs(1 - kept)) * visits / min(kept, 1):
            return bool(kept < _DYING)
    return False
