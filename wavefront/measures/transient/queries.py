"""Time-bounded queries as curves. Those that differ only in time are answered together."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from wavefront.language.expressions import Constant, Expression, Label, Literal, Operation, Read
from wavefront.language.queries import Always, CumulativeReward, InstantReward, Query, Until
from wavefront.language.walk import postorder
from wavefront.measures import graph
from wavefront.measures.analysis import Analysis, Subchain
from wavefront.measures.estimate import Estimate
from wavefront.measures.transient.events import Event
from wavefront.measures.transient.problem import Curve, reported
from wavefront.measures.transient.solver import TransientSolver
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor

Span = tuple[float, float]


def time_bounded(
    analysis: Analysis, queries: Sequence[Query], settings: Settings, monitor: Monitor
) -> list[Estimate]:
    """Return an estimate for each query, with bounds if the settings ask for them."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    shapes: dict[Hashable, int] = {}
    for k, query in enumerate(queries):
        groups[_family(query, shapes)].append(k)
    estimates: dict[int, Estimate] = {}
    for members in groups.values():
        spans = sorted({_span(queries[k]) for k in members})
        answers = _answer(analysis, queries[members[0]], spans, settings, monitor)
        by_span = dict(zip(spans, answers, strict=True))
        estimates.update({k: by_span[_span(queries[k])] for k in members})
    return [
        replace(e, bounds=(e.value, e.value)) if e.exact and settings.certify else e
        for _, e in sorted(estimates.items())
    ]


def _answer(
    analysis: Analysis, query: Query, spans: list[Span], settings: Settings, monitor: Monitor
) -> list[Estimate]:
    """Answer the query with each of these ascending spans of time in place of its own."""
    starts, ends = map(list, zip(*spans, strict=True))
    if isinstance(query, InstantReward | CumulativeReward):
        return _rewards(analysis, query, ends, settings, monitor)
    assert isinstance(query, Until | Always)
    event = Event(analysis, query, settings, monitor)
    if query.end == math.inf:
        return event.from_on(starts)
    if query.start == query.end:
        return event.at(ends)
    if query.start == 0:
        return event.until(ends)
    by_start = groupby(spans, key=lambda span: span[0])
    return event.between({start: [end for _, end in own] for start, own in by_start})


def _rewards(
    analysis: Analysis,
    query: InstantReward | CumulativeReward,
    times: list[float],
    settings: Settings,
    monitor: Monitor,
) -> list[Estimate]:
    space, cumulative = analysis.space, isinstance(query, CumulativeReward)
    values = (analysis.reward_rate if cumulative else space.state_reward)(query.reward)
    if times[0] == 0:
        now = Estimate.exactly(0.0 if cumulative else values.at(np.array([space.initial])).item())
        return [now, *(times[1:] and _rewards(analysis, query, times[1:], settings, monitor))]
    chain = Subchain(analysis, graph.visited(space, space.everything))
    least, greatest = chain.range_of(values)
    if least == greatest and not (cumulative and least):
        return [Estimate.exactly(least)] * len(times)
    curve = Curve(chain, None, values, cumulative, times)
    points = TransientSolver(chain, times[-1], settings, monitor).trace(curve)
    return [reported(point, settings) for point in points]


def _span(query: Query) -> Span:
    if isinstance(query, Until | Always):
        return query.start, query.end
    assert isinstance(query, InstantReward | CumulativeReward)
    return query.time, query.time


def _family(query: Query, shapes: dict[Hashable, int]) -> Hashable:
    if isinstance(query, InstantReward | CumulativeReward):
        return type(query).__name__, query.reward
    assert isinstance(query, Until | Always)
    conditions = (query.hold, query.target) if isinstance(query, Until) else (query.condition,)
    form = query.start == 0, query.start == query.end, query.end == math.inf
    return type(query).__name__, form, *(_shape(condition, shapes) for condition in conditions)


def _shape(expression: Expression, shapes: dict[Hashable, int]) -> int:
    """Number an expression, so that those written alike get the same number."""
    numbers: dict[Expression, int] = {}
    for node in postorder(expression):
        key: Hashable = node
        if isinstance(node, Literal | Constant):
            key = node.type, node.value
        elif isinstance(node, Read):
            key = Read, node.variable
        elif isinstance(node, Label):
            key = Label, node.name
        elif isinstance(node, Operation):
            key = node.operator, *(numbers[operand] for operand in node.operands)
        numbers[node] = shapes.setdefault(key, len(shapes))
    return numbers[expression]
