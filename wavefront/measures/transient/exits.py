"""The chances of leaving a region by each of several ways within a time, from one pass.

A curve steps the values of one target backward. Here the distribution is stepped forward, and the
time that it spends in each state gives the flow into every target.
"""

from __future__ import annotations

from collections.abc import Sequence

from wavefront.matrix.space import StateSet
from wavefront.measures.analysis import Analysis, Subchain
from wavefront.measures.bounds.interval import PROBABILITY, Interval
from wavefront.measures.estimate import Estimate
from wavefront.measures.transient.poisson import Poisson
from wavefront.measures.transient.problem import Point, initially, reported
from wavefront.measures.transient.solver import TransientSolver
from wavefront.measures.transient.uniformisation import METHOD, Uniformisation
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor

_TAILS = 1e-14, 1e-28, 1e-56, 1e-112, 0.0  # of the Poisson weights, left out by each try


def exit_chances(
    analysis: Analysis,
    region: StateSet,
    targets: Sequence[StateSet],
    time: float,
    settings: Settings,
    monitor: Monitor,
) -> list[Estimate] | None:
    """Return for each target outside the region the chance to enter it straight from there.

    Only one estimate counts the steps. Return None if a curve for each would be quicker.
    """
    space = analysis.space
    if space.scope.discrete or settings.certify or space.initial not in region or not time:
        return None
    chain = Subchain(analysis, space.reachable(space.initials, region) & region)
    entered = [k for k, each in enumerate(targets) if _leads(chain, each)]
    if len(entered) < 2:
        return None
    solver = TransientSolver(chain, time, settings, monitor)
    if not solver.one_pass_beats(len(entered)):
        return None
    points = _points(solver.stepping, [targets[k] for k in entered], time)
    found = [Estimate.exactly(False)] * len(targets)
    for k, point in zip(entered, points, strict=True):
        found[k] = reported(point if k == entered[0] else point._replace(steps=0), settings)
    return found


def _leads(chain: Subchain, target: StateSet) -> bool:
    return chain.range_of(chain.analysis.rate_into(target))[1] > 0


def _points(stepping: Uniformisation, targets: Sequence[StateSet], time: float) -> list[Point]:
    analysis, tol = stepping.chain.analysis, stepping.settings.tol
    engine, rates = analysis.engine, [analysis.rate_into(each) for each in targets]
    jumps, stays = Poisson(time / stepping.tick), Poisson(time / stepping.tick, cumulative=True)
    engine.require(3)
    with initially(analysis) as new, engine.vector() as old, new.copy() as spent:
        spent.scale(stays.weights(0, 1)[0])
        walk = stepping.walk(True, old, new, 0, stepping.steps)
        for tail in _TAILS:
            end = jumps.enough(tail)
            while walk.taken < end:
                step = min(walk.taken + stepping.stride(walk.taken), end)
                walk.mix(stays.weights(walk.taken + 1, step + 1), spent)
            missing = 2 * tail + stepping.underflow(end) * engine.layout.states
            ranges = [
                Interval.around(stepping.tick * flow, stepping.rounding(2 * end), missing)
                for flow in spent.dots(rates).tolist()
            ]
            points = [Point(each & PROBABILITY, METHOD, end) for each in ranges]
            if all(each.settled(tol) for each in points):
                break
    return points
