"""What to ask of a cut, in order to learn a query's value and what the cut leaves out of it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from wavefront.language import queries
from wavefront.language.expressions import Expression, Label
from wavefront.language.queries import Always, Next, Query, RewardUntil, Until
from wavefront.language.walk import postorder
from wavefront.matrix.space import Found
from wavefront.truncation.box import Side
from wavefront.truncation.conditions import FALSE, TRUE, all_of, any_of, negated
from wavefront.truncation.cut import Cut


@dataclass(frozen=True, slots=True)
class Questions:
    """The queries on a cut that stand for one on the infinite chain."""

    value: Query  # of a probability other than the long run's, a lower bound
    lost: Mapping[Side, list[Query]]  # probabilities that add up to what is lost at each side
    dwelt: Mapping[Side, Query] = field(default_factory=dict)  # the time spent near each side
    stranded: Query | None = None  # a further loss, of no side in particular
    with_value: bool = False  # each side's probability includes the value
    exits: tuple[Until, ...] = ()  # those that end by one time, on leaving where the first holds


def is_long_run(query: Query) -> bool:
    """Whether the query needs a cut in which the chain goes on."""
    return isinstance(query, queries.LongRunProbability | queries.LongRunReward)


def is_supported(query: Query) -> bool:
    """Whether the query needs the value from the initial state alone."""
    nested = any(isinstance(each, queries.Nested) for each in queries.conditions(query).values())
    return not (nested or isinstance(query, queries.Filter | queries.Quantified))


def horizon(query: Query) -> float:
    """Return the time up to which the query follows the chain."""
    if isinstance(query, queries.InstantReward | queries.CumulativeReward):
        return query.time
    return query.end if isinstance(query, Until | Always) else math.inf


def decided(query: Query) -> Expression:
    """Return a condition from whose states on nothing changes the query's value."""
    conditions = queries.conditions(query).values()
    if any(isinstance(node, Label) for node in postorder(*conditions)):
        return FALSE  # stopping the chain would make a deadlock
    if isinstance(query, RewardUntil):
        return query.target
    if isinstance(query, Until | Always) and query.start == 0:
        return negated(_pending(query))
    return FALSE


def questions(query: Query, cut: Cut) -> Questions:
    """Return what to ask of the cut."""
    if is_long_run(query):
        return _long_run(query, cut)
    box, undecided = cut.box, negated(decided(query))
    edges = {side: all_of(box.past(side), undecided) for side in cut.edges}
    lost = any_of(*edges.values())
    if isinstance(query, Until | Always | Next):
        return _probability(query, edges, lost)
    if isinstance(query, queries.InstantReward | queries.CumulativeReward):
        return _leaving(query, TRUE, edges, query.time)
    if isinstance(query, RewardUntil):
        hold, value = negated(query.target), replace(query, target=any_of(query.target, lost))
    else:
        assert isinstance(query, queries.TotalReward)
        ends = cut.analysis.bottom.recurrent
        inside = (ends - cut.space.where(lost)).indicator()
        if (cut.analysis.reward_rate(query.reward) * inside).extremes()[1] > 0:
            return Questions(query, {})  # it is infinite, whatever lies beyond
        hold, value = TRUE, RewardUntil(query.reward, Found.of(ends))
    dwelt = {side: replace(value, reward=_shell_reward(cut, side)) for side in edges}
    return Questions(value, {side: [Until(hold, each)] for side, each in edges.items()}, dwelt)


def _pending(query: Until | Always) -> Expression:
    if isinstance(query, Until):
        return all_of(query.hold, negated(query.target))
    return all_of(query.condition, negated(query.release or FALSE))


def _probability(
    query: queries.Path, edges: Mapping[Side, Expression], lost: Expression
) -> Questions:
    """The paths that the cut stops undecided count as failures, and bound the error."""
    value = _judged(query, lost, FALSE)
    if isinstance(query, Next):
        return Questions(value, {side: [Next(each)] for side, each in edges.items()})
    if query.start > 0 and query.end == math.inf:
        more = {side: [_judged(query, lost, each)] for side, each in edges.items()}
        return Questions(value, more, with_value=True)
    return _leaving(value, _pending(query) if query.start == 0 else TRUE, edges, query.end)


def _leaving(
    value: Query, hold: Expression, edges: Mapping[Side, Expression], time: float
) -> Questions:
    """A side loses the paths that reach it within the time, by way of `hold`."""
    lost = {side: Until(hold, each, 0, time) for side, each in edges.items()}
    exits = [*lost.values(), *([value] if isinstance(value, Until) and value.start == 0 else [])]
    shared = tuple(exits) if lost and time < math.inf else ()
    return Questions(value, {side: [each] for side, each in lost.items()}, exits=shared)


def _judged(query: queries.Path, lost: Expression, succeeding: Expression) -> Query:
    """Return the query in which a path that stops in `lost` succeeds just if `succeeding` holds."""
    conditions = queries.conditions(query).items()
    changed = {name: any_of(succeeding, all_of(negated(lost), each)) for name, each in conditions}
    return replace(query, **changed)  # type: ignore[arg-type]


def _shell_reward(cut: Cut, side: Side) -> int:
    sides = list(cut.box.reach)
    return len(cut.finite.rewards) - len(sides) + sides.index(side)


def _long_run(query: Query, cut: Cut) -> Questions:
    """A side loses the time spent near it, and the paths that meet it before they settle."""
    transient, lost = cut.analysis.bottom.transient, dict[Side, list[Query]]()
    for side, edge in cut.edges.items():
        near = edge | cut.space.where(cut.box.shell(side))
        lost[side] = [queries.LongRunProbability(Found.of(near))]
        if early := edge & transient:
            lost[side].append(Until(TRUE, Found.of(early)))
    stranded = queries.LongRunProbability(Found.of(cut.stranded)) if cut.stranded else None
    return Questions(query, lost, stranded=stranded)
