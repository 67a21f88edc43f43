"""Solving one cut: the values of some queries on it, and what each loses at each side."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import sub

from wavefront.checking.check import check
from wavefront.checking.result import Result
from wavefront.checking.verdict import judge
from wavefront.language.queries import Property, Query, is_probability, is_timed
from wavefront.measures.solve_log import FINEST_TOL
from wavefront.measures.transient.exits import exit_chances
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor
from wavefront.truncation.box import Side
from wavefront.truncation.cut import Cut
from wavefront.truncation.questions import Questions, is_long_run, questions

_ROUGH = 1e-2  # the tolerance of a loss, which only has to be small
_BRIEF, _MINUTE = 300, 1e-14  # sweeps, after which a bound as small is enough
_SOLVER_SHARE = 1 / 8  # of a value's tolerance
_SPARED_STATES, _SPARED_LOSS = 5000, 0.01  # a larger cut that loses more is not worth a value


@dataclass
class Reading:
    """What a cut says of one query. A side that the query cannot reach is not listed."""

    value: Result | None = None
    lost: dict[Side, float] = field(default_factory=dict)  # no less than the probability
    dwelt: dict[Side, float] = field(default_factory=dict)  # the time near a side, if asked
    vague: set[Side] = field(default_factory=set)  # of which only an upper bound is known
    failure: str = ""  # why a loss is not known
    sweeps: int = 0


def is_bounded(query: Query, settings: Settings) -> bool:
    """Whether what a cut loses bounds the error of all that is asked."""
    return is_probability(query) and not is_long_run(query) and not settings.derivatives


def read(
    cut: Cut, asked: Mapping[Query, Settings], eager: set[Query], monitor: Monitor
) -> dict[Query, Reading]:
    """Solve the cut for these queries. The `eager` ones need a value however much is lost."""
    plans = {query: questions(query, cut) for query in asked}
    wanted: dict[Query, Settings] = {}
    for query, plan in plans.items():
        own = _of_losses(query, plan, asked[query])
        wanted |= dict.fromkeys(_loss_queries(plan), own)
        if plan.with_value:
            wanted[plan.value] = own
    shared: dict[Query, Result] = {}
    if len({plan.exits[0].end for plan in plans.values() if plan.exits}) == 1:  # else, curves
        for query, plan in plans.items():
            shared |= _in_one_pass(cut, plan, _finer(asked[query], _SOLVER_SHARE), monitor)
    found = _roughly(cut, {q: each for q, each in wanted.items() if q not in shared}, monitor)
    found |= {query: shared[query] for query in wanted if query in shared}
    readings = {query: _losses(query, plan, found) for query, plan in plans.items()}

    wanted, large = {}, cut.space.layout.states > _SPARED_STATES
    for query, plan in plans.items():
        lost, settings = readings[query].lost, asked[query]
        spared = large and sum(lost.values()) > _SPARED_LOSS and query not in eager
        if not (spared or plan.with_value):
            certify = settings.certify and (is_bounded(query, settings) or not lost)
            wanted[plan.value] = replace(_finer(settings, _SOLVER_SHARE), certify=certify)
    found |= _solved(cut, {q: each for q, each in wanted.items() if q not in shared}, monitor)
    found |= {query: shared[query] for query in wanted if query in shared}
    for query, reading in readings.items():
        reading.value = value = found.get(plans[query].value)
        reading.sweeps += value.sweeps if value is not None else 0
    return readings


def limited(settings: Settings, sweeps: float) -> Settings:
    """Return the settings with no more than so many sweeps."""
    return replace(settings, max_sweeps=int(min(settings.max_sweeps, sweeps)))


def _in_one_pass(
    cut: Cut, plan: Questions, settings: Settings, monitor: Monitor
) -> dict[Query, Result]:
    """Find the losses at all sides, and a chance of reaching, together; unless that is slower."""
    if not plan.exits:
        return {}
    targets = [cut.space.where(each.target) for each in plan.exits]
    region = reduce(sub, targets, cut.space.where(plan.exits[0].hold))
    found = exit_chances(cut.analysis, region, targets, plan.exits[0].end, settings, monitor)
    pairs = zip(plan.exits, found or (), strict=False)
    return {
        query: replace(judge(Property.of(query), [each], settings).result, sweeps=each.sweeps)
        for query, each in pairs
        if each.converged
    }


def _roughly(cut: Cut, wanted: Mapping[Query, Settings], monitor: Monitor) -> dict[Query, Result]:
    """Find losses. Sweeps are slow to give the digits of a minute one, and a bound will do."""
    brief = {q: each if is_timed(q) else limited(each, _BRIEF) for q, each in wanted.items()}
    found = _solved(cut, brief, monitor)
    short = (q for q, each in found.items() if not each.converged and ends(each)[1] > _MINUTE)
    again = {query: wanted[query] for query in short if wanted[query] != brief[query]}
    for query, result in _solved(cut, again, monitor).items():
        found[query] = replace(result, sweeps=found[query].sweeps + result.sweeps)
    return found


def _finer(settings: Settings, share: float) -> Settings:
    return replace(settings, tol=min(settings.tol, max(share * settings.tol, FINEST_TOL)))


def _of_losses(query: Query, plan: Questions, settings: Settings) -> Settings:
    if plan.with_value:  # a loss is then a difference
        return _finer(settings, _SOLVER_SHARE**2 / max(len(plan.lost), 1))
    certify = settings.certify and is_bounded(query, settings)
    return replace(settings, tol=_ROUGH, stop="error", derivatives=(), certify=certify)


def _loss_queries(plan: Questions) -> Iterable[Query]:
    for own in plan.lost.values():
        yield from own
    yield from plan.dwelt.values()
    yield from filter(None, [plan.stranded])


def _solved(cut: Cut, wanted: Mapping[Query, Settings], monitor: Monitor) -> dict[Query, Result]:
    """Check together the queries that have the same settings, so that they share their solves."""
    groups, found = defaultdict[Settings, list[Query]](list), dict[Query, Result]()
    for query, settings in wanted.items():
        groups[settings].append(query)
    for settings, own in groups.items():
        results = check(cut.analysis, [*map(Property.of, own)], settings, monitor)
        found |= zip(own, results, strict=True)
    return found


def _losses(query: Query, plan: Questions, found: Mapping[Query, Result]) -> Reading:
    results = [found[each] for each in _loss_queries(plan)]
    sweeps = [each.sweeps for each in results] or [0]
    reading = Reading(sweeps=max(sweeps) if is_long_run(query) else sum(sweeps))
    reading.failure = next((r.note for r in results if not (r.converged or r.bounds)), "")
    below = ends(found[plan.value])[0] if plan.with_value else 0.0
    for side, own in plan.lost.items():
        if any(found[each].method != "graph" or found[each].value for each in own):
            reading.lost[side] = min(max(sum(ends(found[q])[1] for q in own) - below, 0.0), 1.0)
            if side in plan.dwelt:
                reading.dwelt[side] = ends(found[plan.dwelt[side]])[1]
                own = [*own, plan.dwelt[side]]
            if not all(found[each].converged for each in own):
                reading.vague.add(side)
    if plan.stranded and reading.lost:
        worst = max(reading.lost, key=reading.lost.__getitem__)
        reading.lost[worst] = min(reading.lost[worst] + ends(found[plan.stranded])[1], 1.0)
    return reading


def ends(result: Result) -> tuple[float, float]:
    """Return the proven bounds of a value that is not negative, or else its estimated ones."""
    if result.bounds:
        return result.bounds
    if not result.converged or result.value is None:
        return 0.0, float("inf")
    error = result.error_estimate or 0.0
    return result.value * (1 - error), result.value * (1 + error)
