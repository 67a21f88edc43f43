"""Bounds in every state from Poisson's equation, for chains on which plain sweeps are slow.

If r + Q h lies between a and b on a transient set, the reward from a state lies between h + a T and
h + b T, where T is the mean time until the set is left. Leaving earns exactly 1, which gives T.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np

from wavefront.matrix.field import Field
from wavefront.measures.analysis import Subchain
from wavefront.measures.bounds.interval import EPSILON
from wavefront.measures.bounds.poisson_equation import BiasSolver, IntervalReward, bound_gain
from wavefront.measures.bounds.prover import Prover
from wavefront.measures.bounds.region import Budget, Region
from wavefront.measures.estimate import Estimate
from wavefront.measures.statewise.values import Values, Work, blockwise
from wavefront.parallel.engine import Vector
from wavefront.util.arrays import Floats

_SHARE = 1 / 64  # of the tolerance, since h and a T may cancel


def bound_by_levelling(
    work: Work, chain: Subchain, rate: Field, limit: int, may_eliminate: bool
) -> Generator[tuple[Vector, Vector], None, None]:
    """Yield lower and upper bounds on the reward from each state, by one solver after another."""
    analysis, engine, account = work.analysis, work.engine, work.account
    earlier, tol = account.sweeps, work.settings.tol * _SHARE
    budget = Budget(limit, lambda p: work.monitor(replace(p, sweeps=earlier + p.sweeps)))
    prover = Prover(analysis, budget, Estimate(math.nan, None, False, "gs", 0), may_eliminate)
    outside = (analysis.space.everything - chain.states).indicator()
    engine.require(8)
    with engine.vector(chain.indicator * (1 / chain.states.size)) as start, ExitStack() as stack:
        region = Region(analysis, chain.states, start)
        for solver in stack.enter_context(closing(prover.bias_solvers(region))):
            with Values.exactly(engine) as left, Values.exactly(engine) as earned:
                with IntervalReward.on_entering(analysis, outside) as reward:
                    leaving = _level(region, _Recorder(solver, reward, left), tol, budget)
                with IntervalReward.of(analysis, rate) as reward:
                    earning = _level(region, _Recorder(solver, reward, earned), tol, budget)
                account.sweeps = earlier + budget.spent
                if leaving[0] > 0:
                    vectors = earned.value, earned.error, left.value, left.error
                    blockwise(_bounds, *vectors, *earning, *leaving)
                    yield earned.value, earned.error


@dataclass(frozen=True, eq=False)
class _Recorder:
    """A `BiasSolver` that adds up what another proposes. A bias for the slack counts as error."""

    solver: BiasSolver
    reward: IntervalReward
    bias: Values

    @property
    def improving(self) -> bool:
        return self.solver.improving

    def propose(self, reward: Vector, reduction: float) -> list[Vector]:
        terms, bias = self.solver.propose(reward, reduction), self.bias
        for h in terms:
            blockwise(
                _add, bias.value if reward is self.reward.centre else bias.error, h, bias.error
            )
        return terms


def _level(region: Region, recorder: _Recorder, tol: float, budget: Budget) -> tuple[float, float]:
    """Return the range of r + Q h, for the recorded h."""
    reward = recorder.reward
    bound_gain(region, reward, recorder, tol, budget)
    low, high = reward.centre.extremes(region.indicator)
    slack = max(reward.slack.extremes(region.indicator)[1], 0.0)
    slack += 2 * EPSILON * (abs(low) + abs(high) + slack)
    return low - slack, high + slack


def _add(total: Floats, term: Floats, error: Floats) -> None:
    total += term
    error += 2 * EPSILON * abs(total)


def _bounds(
    h: Floats,
    h_error: Floats,
    left: Floats,
    left_error: Floats,
    least: float,
    most: float,
    slowest: float,
    fastest: float,
) -> None:
    """Turn `h` into the lower bound, and `h_error` into the upper."""
    doubt = np.maximum(left_error, 0.0) + 4 * EPSILON * (1 + abs(left))
    short, long = np.maximum(1 - left - doubt, 0.0) / fastest, (1 - left + doubt) / slowest
    low, high = np.minimum(least * short, least * long), np.maximum(most * short, most * long)
    doubt = np.maximum(h_error, 0.0) + 8 * EPSILON * (abs(h) + abs(low) + abs(high))
    h[:], h_error[:] = h + low - doubt, h + high + doubt
