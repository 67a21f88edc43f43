"""Checking properties: their queries are answered together, then each formula is judged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import product

from wavefront.checking.answers import is_timed, solves
from wavefront.checking.result import Result
from wavefront.checking.verdict import Verdict, judge
from wavefront.errors import InputError
from wavefront.language.expressions import Expression, Type
from wavefront.language.model import Scope
from wavefront.language.queries import Property, Query
from wavefront.language.walk import constants
from wavefront.measures.analysis import Analysis
from wavefront.measures.estimate import Estimate
from wavefront.measures.solve_log import FINEST_TOL
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor, silent

_REFINEMENTS = 2


def check(
    analysis: Analysis,
    properties: Sequence[Property],
    settings: Settings,
    monitor: Monitor = silent,
    vector: bool = False,
) -> list[Result]:
    """Return a result for each property, converged or not.

    With `vector`, the long-run solve also leaves the distribution for `steady.stationary`.
    """
    for name in settings.derivatives:
        _require_differentiable(analysis, properties, name)
    if settings.certify and not all(is_timed(q) for each in properties for q in each.queries):
        from wavefront.measures.bounds.krylov import proof_vectors

        analysis.engine.require(proof_vectors(analysis.space.layout.states))
    answers = _Answers(analysis, monitor, properties)
    answers.find(range(len(properties)), settings, vector)
    verdicts = [answers.judge(number, settings) for number in range(len(properties))]

    # Cancelling terms and close thresholds need their queries to more than the tolerance.
    tol = settings.tol
    for _ in range(_REFINEMENTS):
        wanted = {
            number: verdict.finer
            for number, verdict in enumerate(verdicts)
            if verdict.finer is not None and answers.improvable(number)
        }
        if not wanted or tol <= FINEST_TOL:
            break
        tol = max(min(*wanted.values(), tol / 1000), FINEST_TOL)
        with analysis.keeping_stationary():
            answers.find([*wanted], replace(settings, tol=tol, stop="error"), False)
        for number in wanted:
            verdicts[number] = answers.judge(number, settings)
    return [verdict.result for verdict in verdicts]


class _Answers:
    """The best estimate so far of each query, and the sweeps spent on each property."""

    def __init__(
        self, analysis: Analysis, monitor: Monitor, properties: Sequence[Property]
    ) -> None:
        self.analysis, self.monitor, self.properties = analysis, monitor, properties
        self.estimates: dict[Query, Estimate] = {}
        self.sweeps = [0] * len(properties)

    def find(self, numbers: Sequence[int], settings: Settings, vector: bool) -> None:
        asked = {number: dict.fromkeys(self.properties[number].queries) for number in numbers}
        queries = [*{query: None for own in asked.values() for query in own}]
        for shared in solves(self.analysis, queries, settings, self.monitor, vector):
            final = {query: self._final(query, each, settings) for query, each in shared.items()}
            for number, own in asked.items():
                mine = [query for query in own if query in shared]
                self.sweeps[number] += max((shared[query].sweeps for query in mine), default=0)
                self.sweeps[number] += sum(final[q].sweeps - shared[q].sweeps for q in mine)
            for query, estimate in final.items():
                if estimate.converged or query not in self.estimates:
                    self.estimates[query] = estimate

    def judge(self, number: int, settings: Settings) -> Verdict:
        checked = self.properties[number]
        result, finer = judge(checked, [self.estimates[q] for q in checked.queries], settings)
        return Verdict(replace(result, sweeps=self.sweeps[number]), finer)

    def improvable(self, number: int) -> bool:
        methods = {self.estimates[query].method for query in self.properties[number].queries}
        return bool(methods - {"graph", "direct"})

    def _final(self, query: Query, estimate: Estimate, settings: Settings) -> Estimate:
        if is_timed(query) or not (settings.certify or estimate.needs_proof):
            return estimate
        from wavefront.checking.verification import verified

        return verified(self.analysis, query, estimate, settings, self.monitor)


def require_numeric_constant(scope: Scope, name: str) -> None:
    numbers = [each for each, constant in scope.constants.items() if constant.type is not Type.BOOL]
    if name not in numbers:
        choice = f"choose from {', '.join(numbers)}" if numbers else "it has none"
        raise InputError(f"no derivative by {name}: not a numeric constant of the model; {choice}")


def _require_differentiable(analysis: Analysis, properties: Sequence[Property], name: str) -> None:
    require_numeric_constant(analysis.space.scope, name)
    analysis.rate_slope(name)
    for checked in properties:
        if refusal := no_derivative(checked, [name]):
            raise InputError(refusal)


def no_derivative(checked: Property, names: Sequence[str]) -> str | None:
    """Say why the property cannot be differentiated by one of these constants, if it cannot."""
    for name, query in product(names, checked.queries):
        parts = (getattr(query, field.name) for field in fields(query))
        if is_timed(query):
            cause = "derivatives are for long-run and unbounded measures, not time-bounded ones"
        elif name in constants(*(part for part in parts if isinstance(part, Expression))):
            cause = f"{name} changes the set of states that the property is about"
        else:
            continue
        return f"no derivative by {name} of {checked.text}: {cause}"
    return None
