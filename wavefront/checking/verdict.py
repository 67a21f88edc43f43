"""A property's result, from the estimates of its queries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from wavefront.checking.formula import Range, anything, range_of, slope_of, value_of
from wavefront.checking.result import Result
from wavefront.language.expressions import Answer, Type
from wavefront.language.queries import Property, Query, is_probability, type_of
from wavefront.measures.estimate import Estimate, Evidence
from wavefront.settings import Settings

MARGIN = 10  # a threshold must be this many estimated errors away
ROUNDING = 1e-12  # an error that no tolerance complains of
_CLOSER = 1e-4  # how much finer the next try at an undecided threshold is


@dataclass(frozen=True, slots=True, kw_only=True)
class Enclosed(Estimate):
    """An estimate with a range that needs no further margin, converged or not."""

    span: Range
    undecided: bool = False  # it depends on a nested threshold that the error straddles


class Verdict(NamedTuple):
    """A property's result, and whether solving its queries again could improve it."""

    result: Result
    finer: float | None = None  # a tolerance for the queries that might bring convergence


def judge(checked: Property, estimates: Sequence[Estimate], settings: Settings) -> Verdict:
    """Return a property's verdict. Its sweeps are left at 0, since queries may share theirs."""
    result, finer = _judge(checked, estimates, settings)
    evidence = _evidence(checked, result, estimates) if result.converged else "unchecked"
    return Verdict(replace(result, evidence=evidence), finer)


def _evidence(checked: Property, result: Result, estimates: Sequence[Estimate]) -> Evidence:
    """A result is as good as its weakest part, unless a threshold does not depend on that."""
    if checked.formula.type is Type.BOOL:
        pairs = [*zip(checked.queries, estimates, strict=True)]
        by_graph = [
            range_of_estimate(query, replace(each, bounds=None), 1, True) for query, each in pairs
        ]
        if range_of(checked.formula, by_graph).certain:
            return "exact"
        if range_of(checked.formula, [range_of_estimate(*pair, 1, True) for pair in pairs]).certain:
            return "proven"
    kinds = {each.evidence for each in estimates}
    if kinds <= {"exact"}:
        return "exact"
    return "unchecked" if "unchecked" in kinds else "proven" if result.bounds else "checked"


def _judge(checked: Property, estimates: Sequence[Estimate], settings: Settings) -> Verdict:
    formula, solved = checked.formula, [estimate for estimate in estimates if not estimate.exact]
    failed = [estimate for estimate in estimates if not estimate.converged]
    method = "+".join(dict.fromkeys(estimate.method for estimate in solved)) or "graph"
    note = "; ".join(dict.fromkeys(filter(None, (each.note for each in failed or estimates))))
    result = Result(checked.text, None, not failed, None, method, 0, note=note)
    bounded = settings.certify or (bool(solved) and all(each.bounds for each in solved))

    def spread(margin: float, proven: bool) -> Range:
        pairs = zip(checked.queries, estimates, strict=True)
        return range_of(formula, [range_of_estimate(*pair, margin, proven) for pair in pairs])

    if formula.type is Type.BOOL:
        return _threshold(result, spread(MARGIN, settings.certify), estimates, settings)
    if any(isinstance(each, Enclosed) and each.undecided for each in estimates):
        return Verdict(result)
    if isinstance(formula, Answer):
        only = estimates[formula.query]
        value, error, bounds, slopes = only.value, only.error, only.bounds, only.derivatives
    elif any(math.isnan(estimate.value) for estimate in estimates):
        return Verdict(replace(result, value=math.nan, converged=False))
    else:
        value = value_of(formula, estimates)
        error = _relative(spread(1, False), value)
        bounds = spread(1, True)[:2] if bounded else None
        slopes = {name: slope_of(formula, estimates, name) for name in settings.derivatives}
    known = error if error is not None and math.isfinite(error) else None
    result = replace(result, value=value, error_estimate=known, bounds=bounds, derivatives=slopes)
    if math.isnan(value) and not failed:
        return Verdict(replace(result, converged=False, note="the arithmetic gives no number"))
    if bounds:
        sides = 2 if settings.certify else 1  # it promises a width, and otherwise an error
        error = 0.0 if isinstance(formula, Answer) else _relative(Range(*bounds), value) * sides
    elif settings.stop != "error":
        return Verdict(result)
    if failed or error is None or error <= max(settings.tol, ROUNDING):
        return Verdict(result)
    whole = Range(*bounds) if bounds else spread(1, False)
    note = (
        f"terms cancel, so the value is only known to lie between {whole.low:.7g} and "
        f"{whole.high:.7g}; ask for the small quantity itself, or raise --tol"
    )
    worst = max((estimate.error or 0.0 for estimate in solved), default=0.0)
    finer = min(worst, settings.tol) * settings.tol / error / MARGIN
    return Verdict(replace(result, converged=False, note=note), finer)


def _threshold(
    result: Result, truth: Range, estimates: Sequence[Estimate], settings: Settings
) -> Verdict:
    found = ", ".join(f"{estimate.value:.15g}" for estimate in estimates)
    if truth.certain:
        numbers = any(not isinstance(each, Enclosed) or not each.span.certain for each in estimates)
        note = f"judged from {found}" if result.converged and numbers else ""
        listed = [each.note for each in estimates if isinstance(each, Enclosed) and each.converged]
        note = "\n".join(filter(None, [note, *listed]))
        return Verdict(replace(result, value=bool(truth.low), converged=True, note=note))
    if not result.converged:
        return Verdict(result)
    margin = "bounds" if any(each.bounds for each in estimates) else "error"
    note = f"undecided: the threshold lies within the {margin} of {found}"
    return Verdict(replace(result, converged=False, note=note), settings.tol * _CLOSER)


def range_of_estimate(query: Query, estimate: Estimate, margin: float, proven: bool) -> Range:
    """Return where the value lies: by so many estimated errors, or only by what is `proven`."""
    value, fraction = estimate.value, is_probability(query)
    if isinstance(estimate, Enclosed):
        if estimate.bounds or estimate.exact or not proven:
            return estimate.span
        return Range(0, 1, estimate.span.fraction) if fraction else anything(type_of(query))
    if estimate.exact:
        return Range(value, value)
    if estimate.bounds and (proven or margin > 1):
        return Range(*estimate.bounds, fraction)
    if proven or not estimate.converged or estimate.error is None:
        return Range(0, 1, True) if fraction else Range(-math.inf, math.inf)
    slack = max(margin * estimate.error * abs(value), math.ulp(value))
    return Range(value - slack, value + slack, fraction)


def _relative(spread: Range, value: float) -> float:
    if spread.certain:
        return 0.0
    distance = max(spread.high - value, value - spread.low)
    return distance / abs(value) if value and math.isfinite(value) else math.inf


def range_result(checked: Property, ends: Sequence[Estimate]) -> Result:
    """Return the result of a range, from its least and its greatest value."""
    least, most = ends
    worst = min(ends, key=lambda end: (end.converged, -(end.error or 0)))
    bounds = (least.bounds[0], most.bounds[1]) if least.bounds and most.bounds else None
    figures = worst.converged, worst.error, worst.method, worst.sweeps, bounds
    found = (least.value, most.value) if worst.converged else None
    return Result(checked.text, None, *figures, {}, worst.note, worst.evidence, found)
