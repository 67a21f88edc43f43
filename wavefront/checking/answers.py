"""Which solves answer some queries. Those that can share a solve do."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, filterfalse, islice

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
from wavefront.measures.absorption.acceleration import absorption_means
from wavefront.measures.analysis import Analysis
from wavefront.measures.estimate import Estimate
from wavefront.measures.long_run.steady import long_run
from wavefront.measures.reward import Reward
from wavefront.measures.solve_log import SolveLog
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor

Solve = tuple[list[Query], Callable[[], list[Estimate]]]  # some queries, and what answers them
Group = dict[Query, list[Reward]]  # a query's reward, and perhaps that of its complement


def is_timed(query: Query) -> bool:
    """Whether the query has a bound on time."""
    if isinstance(query, Until | Always):
        return query.start > 0 or query.end < math.inf
    return isinstance(query, InstantReward | CumulativeReward)


def shared_solves(
    analysis: Analysis, queries: Sequence[Query], settings: Settings, monitor: Monitor, vector: bool
) -> Iterator[Solve]:
    """Yield the solves that the caller is to run, in order. They prove no unbounded query."""
    names = settings.derivatives
    lasting: dict[Query, Reward] = {}
    absorbing: list[tuple[StateSet, Group]] = []
    for query in filterfalse(is_timed, queries):
        found = _reduced(analysis, query, names)
        if isinstance(found, Reward):
            lasting[query] = found
        elif isinstance(found, tuple):
            _join(absorbing, found[0])[query] = found[1]
        else:
            yield [query], partial(_exactly, found, names)
    for states, group in absorbing:
        yield [*group], partial(_until_absorbed, analysis, states, group, settings, monitor)
    if timed := [*filter(is_timed, queries)]:
        from wavefront.measures.transient.queries import time_bounded

        yield timed, partial(time_bounded, analysis, timed, settings, monitor)
    if lasting or vector:  # last, so that a kept vector is not held beside the others
        rewards = [*lasting.values()]
        yield [*lasting], partial(long_run, analysis, rewards, settings, monitor, vector)


def _reduced(
    analysis: Analysis, query: Query, names: Sequence[str]
) -> Reward | tuple[StateSet, list[Reward]] | float:
    """Return a long-run reward, transient states and their rewards, or the graph's own answer."""
    space = analysis.space
    if isinstance(query, LongRunReward):
        return _structure(analysis, query.reward, names)
    if isinstance(query, LongRunProbability):
        holds, recurrent = space.where(query.condition), analysis.bottom.recurrent
        if not recurrent & holds:
            return 0.0
        return Reward.fixed(holds.indicator(), names) if recurrent - holds else 1.0
    if isinstance(query, RewardUntil):
        states = graph.before(space, space.where(query.target))
        if states is None:
            return math.inf
        if query.reward is None:
            return states, [Reward.fixed(Field.constant(space.layout, 1.0), names)]
        return states, [_structure(analysis, query.reward, names)]
    assert isinstance(query, Until | Always)
    yes, maybe, no = graph.outcomes(space, query)
    if space.initial not in maybe:
        return float(space.initial in yes)
    ends = (yes, no) if names else (yes,)
    rewards = [Reward.entering(analysis, end.indicator(), names) for end in ends]
    return graph.visited(space, maybe), rewards


def _until_absorbed(
    analysis: Analysis, states: StateSet, group: Group, settings: Settings, monitor: Monitor
) -> list[Estimate]:
    log, rewards = SolveLog(analysis, settings, monitor), [*chain(*group.values())]
    found = iter(log.estimates(absorption_means(log, states, rewards)))
    return [_sharpest(*islice(found, len(own))) for own in group.values()]


def _sharpest(own: Estimate, complement: Estimate | None = None) -> Estimate:
    """The derivative of a probability near 1 cancels, so it is taken from the complement."""
    if complement is None or not complement.value < own.value:
        return own
    return replace(own, derivatives={name: -d for name, d in complement.derivatives.items()})


def _structure(analysis: Analysis, reward: int, names: Sequence[str]) -> Reward:
    return Reward(tuple(analysis.reward_rate(reward, by) for by in (None, *names)))


def _join(groups: list[tuple[StateSet, Group]], states: StateSet) -> Group:
    """Return the group for these states, which is added if it is new."""
    for known, group in groups:
        if known.size == states.size and not known - states:
            return group
    groups.append((states, {}))
    return groups[-1][1]


def _exactly(value: float, names: Sequence[str]) -> list[Estimate]:
    if value == math.inf:
        return [Estimate.exactly(value, "the chain may never reach the target")]
    return [replace(Estimate.exactly(value), derivatives=dict.fromkeys(names, 0.0))]


def clipped(query: Query, estimate: Estimate) -> Estimate:
    """Keep rounding from carrying an unbounded probability past 0 or 1."""
    probability = isinstance(query, LongRunProbability | Until | Always) and not is_timed(query)
    if probability and estimate.converged:
        return replace(estimate, value=min(max(estimate.value, 0.0), 1.0))
    return estimate
