"""Estimates for queries. Those that can share a solve do."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

from wavefront.language.queries import (
    Always,
    CumulativeReward,
    InstantReward,
    LongRunProbability,
    LongRunReward,
    Query,
    RewardUntil,
    Until,
)
from wavefront.matrix.field import Field
from wavefront.matrix.space import StateSet
from wavefront.measures import graph
from wavefront.measures.absorption.excursions import absorption_means
from wavefront.measures.analysis import Analysis
from wavefront.measures.estimate import Estimate
from wavefront.measures.long_run.steady import long_run
from wavefront.measures.reward import Reward
from wavefront.measures.solve_log import SolveLog
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor

Shared = dict[Query, Estimate]  # the queries that one solve answered
Group = dict[Query, list[Reward]]  # a query's reward, and perhaps that of its complement


def is_timed(query: Query) -> bool:
    if isinstance(query, Until | Always):
        return query.start > 0 or query.end < math.inf
    return isinstance(query, InstantReward | CumulativeReward)


def solves(
    analysis: Analysis,
    queries: Sequence[Query],
    settings: Settings,
    monitor: Monitor,
    vector: bool,
) -> Iterator[Shared]:
    """Yield the estimates solve by solve, without proofs for the unbounded queries."""
    names = settings.derivatives
    lasting: dict[Query, Reward] = {}
    passages: list[tuple[StateSet, Group]] = []
    for query in queries:
        if is_timed(query):
            continue
        if isinstance(query, LongRunProbability | LongRunReward):
            reward = _long_run_reward(analysis, query, names)
            if isinstance(reward, Reward):
                lasting[query] = reward
            else:
                yield {query: _exactly(reward, names)}
        elif isinstance(query, RewardUntil | Until | Always):
            passage = _passage(analysis, query, names)
            if isinstance(passage, tuple):
                _join(passages, passage[0])[query] = passage[1]
            else:
                yield {query: _exactly(passage, names)}

    for states, group in passages:
        log = SolveLog(analysis, settings, monitor)
        rewards = [reward for own in group.values() for reward in own]
        found = iter(log.estimates(absorption_means(log, states, rewards)))
        yield _clipped([*group], [_sharpest(*islice(found, len(own))) for own in group.values()])
    if timed := [*filter(is_timed, queries)]:
        from wavefront.measures.transient import time_bounded

        yield dict(zip(timed, time_bounded(analysis, timed, settings, monitor), strict=True))
    if lasting or vector:  # last, so that a kept vector is not held beside the others
        estimates = long_run(analysis, [*lasting.values()], settings, monitor, vector)
        yield _clipped([*lasting], estimates)


def _long_run_reward(
    analysis: Analysis, query: LongRunProbability | LongRunReward, names: Sequence[str]
) -> Reward | float:
    """Return the reward whose long-run mean is asked, or the answer if the graph has it."""
    if isinstance(query, LongRunReward):
        return _structure(analysis, query.reward, names)
    states, recurrent = analysis.space.where(query.condition), analysis.bottom.recurrent
    if not recurrent & states:
        return 0.0
    return Reward.fixed(states.indicator(), names) if recurrent - states else 1.0


def _passage(
    analysis: Analysis, query: RewardUntil | Until | Always, names: Sequence[str]
) -> tuple[StateSet, list[Reward]] | float:
    """Return the states to pass through and the rewards, or the answer if the graph has it."""
    space = analysis.space
    if isinstance(query, RewardUntil):
        states = graph.before(space, space.where(query.target))
        if states is None:
            return math.inf
        if query.reward is None:
            return states, [Reward.fixed(Field.constant(space.layout, 1.0), names)]
        return states, [_structure(analysis, query.reward, names)]
    yes, maybe, no = graph.outcomes(space, query)
    if space.initial not in maybe:
        return float(space.initial in yes)
    ends = (yes, no) if names else (yes,)
    rewards = [Reward.entering(analysis, end.indicator(), names) for end in ends]
    return graph.visited(space, maybe), rewards


def _sharpest(own: Estimate, complement: Estimate | None = None) -> Estimate:
    """The derivative of a probability near 1 cancels, so it is taken from the complement."""
    if complement is None or not complement.value < own.value:
        return own
    return replace(own, derivatives={name: -d for name, d in complement.derivatives.items()})


def _structure(analysis: Analysis, reward: int, names: Sequence[str]) -> Reward:
    return Reward(tuple(analysis.reward_rate(reward, by) for by in (None, *names)))


def _join(passages: list[tuple[StateSet, Group]], states: StateSet) -> Group:
    """Return the group for these states, which is added if it is new."""
    for known, group in passages:
        if known.size == states.size and not known - states:
            return group
    passages.append((states, {}))
    return passages[-1][1]


def _exactly(value: float, names: Sequence[str]) -> Estimate:
    if value == math.inf:
        return Estimate.exactly(value, "the chain may never reach the target")
    return replace(Estimate.exactly(value), derivatives=dict.fromkeys(names, 0.0))


def _clipped(queries: Sequence[Query], estimates: Sequence[Estimate]) -> Shared:
    """Keep rounding from carrying a probability past 0 or 1."""
    shared = dict(zip(queries, estimates, strict=True))
    for query, estimate in shared.items():
        if isinstance(query, LongRunProbability | Until | Always) and estimate.converged:
            shared[query] = replace(estimate, value=min(max(estimate.value, 0.0), 1.0))
    return shared
