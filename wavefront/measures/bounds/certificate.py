"""Adding proven bounds to a query's estimate."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from wavefront.errors import TooLargeError
from wavefront.language.queries import (
    Always,
    LongRunProbability,
    LongRunReward,
    Query,
    RewardUntil,
    Until,
)
from wavefront.measures import graph
from wavefront.measures.analysis import Analysis
from wavefront.measures.bounds.interval import ONE, PROBABILITY, Interval
from wavefront.measures.bounds.prover import Prover
from wavefront.measures.bounds.region import Budget
from wavefront.measures.estimate import Estimate
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor

_NARROWEST = 3e-14  # a few times the allowance for rounding; more effort would be in vain
_UNASKED = 1e-12  # the narrowest that a proof must be if the user did not ask for one
_SLOPE_SHARE = 0.01  # a trap that hardly shows in a value may matter to its derivative
_LEEWAY = 5  # tolerances; an estimated error is no bound
_DOUBT = "a slow mode may hide in the chain"
_FROM_BOUNDS = "the value comes from the proof"
_NO_DERIVATIVE = (
    "the sweeps missed a slow mode, so the value is proven but no derivative is known; "
    "try --method direct, or leave out --derivative"
)

Proof = Callable[[Prover, float], Interval]  # the second argument is the relative width to aim at


def certify(
    analysis: Analysis, query: Query, estimate: Estimate, settings: Settings, monitor: Monitor
) -> Estimate:
    """Add bounds to the estimate of a query without a bound on time."""
    if estimate.exact:
        return replace(estimate, bounds=(estimate.value, estimate.value))
    return proven(analysis, partial(_bound, query), estimate, settings, monitor)


def proven(
    analysis: Analysis, proof: Proof, estimate: Estimate, settings: Settings, monitor: Monitor
) -> Estimate:
    """Run a proof; return the estimate within its bounds, converged just if they are narrow.

    It still `needs_proof` if the estimate did, and more sweeps would not have helped.
    """
    budget = Budget(
        settings.max_sweeps, lambda p: monitor(replace(p, sweeps=estimate.sweeps + p.sweeps))
    )
    # An iterative method that was asked for by name, and failed, is not rescued by elimination.
    may_eliminate = estimate.converged or settings.method in ("auto", "direct")
    prover = Prover(analysis, budget, estimate, may_eliminate)
    tol = settings.tol if settings.certify else max(settings.tol, _UNASKED)
    aim = max(tol * (_SLOPE_SHARE if estimate.derivatives else 1), _NARROWEST)
    live = set(analysis.engine.vectors)
    try:
        bounds = proof(prover, aim)
        if tol < bounds.relative_width < math.inf and not budget.exhausted:  # terms may cancel
            bounds &= proof(prover, aim * aim / bounds.relative_width / 4)
    except TooLargeError as failure:
        if settings.certify:
            raise
        for serial in sorted(set(analysis.engine.vectors) - live):
            analysis.engine.vectors[serial].free()
        note = f"{_DOUBT}, and the proof that would rule it out does not fit: {failure}"
        return replace(estimate, converged=False, sweeps=estimate.sweeps + budget.spent, note=note)

    narrow, value = bounds.relative_width <= tol, estimate.value
    leeway = Interval.around(0.0, absolute=_LEEWAY * aim * abs(value))
    refuted = not estimate.converged or value not in bounds + leeway
    if math.isfinite(bounds.width) and (value not in bounds or (narrow and not estimate.converged)):
        value = bounds.middle
    elif value not in bounds:
        value = min(max(0.0 if math.isnan(value) else value, bounds.low), bounds.high)
    error = estimate.error if estimate.converged and value == estimate.value else None
    if narrow:
        error = min(bounds.relative_width, math.inf if error is None else error)
    # The bounds say nothing of a derivative, unless they show that its solve went wrong.
    converged = narrow and not (refuted and estimate.derivatives)
    failed = not (estimate.converged or estimate.needs_proof)
    if not narrow:
        note = _shortfall(bounds, settings, budget)
        note = f"{estimate.note.rstrip('.')}; {note}" if failed else note
    elif not converged:
        note = estimate.note if failed else _NO_DERIVATIVE
    elif refuted:
        note = _FROM_BOUNDS if failed or not estimate.note else f"{estimate.note}; {_FROM_BOUNDS}"
    else:
        note = estimate.note
    return replace(
        estimate,
        value=value,
        error=error,
        converged=converged,
        sweeps=estimate.sweeps + budget.spent,
        note=note,
        method="multilevel" if budget.multilevel and not estimate.converged else estimate.method,
        bounds=(bounds.low, bounds.high),
        needs_proof=estimate.needs_proof and not (converged or budget.exhausted),
    )


def _bound(query: Query, prover: Prover, tol: float) -> Interval:
    analysis, space = prover.analysis, prover.analysis.space
    match query:
        case LongRunProbability(condition):
            states = space.where(condition)
            bounds = prover.long_run(states.indicator(), tol) & PROBABILITY
            if bounds.relative_width > tol and bounds.high > 0.5 and not prover.budget.exhausted:
                # Where the chain mostly is, the complement earns nothing, and so rounds nothing.
                bounds &= ONE - prover.long_run((space.everything - states).indicator(), tol)
            return bounds
        case LongRunReward(reward):
            return prover.long_run(analysis.reward_rate(reward), tol)
        case RewardUntil(reward, target):
            states = graph.visited(space, space.everything - space.where(target))
            rate = None if reward is None else analysis.reward_rate(reward)
            return prover.earned(states, rate, tol)
        case Until() | Always():
            yes, maybe, _ = graph.outcomes(space, query)
            states = graph.visited(space, maybe)
            return prover.entering(states, yes, space.initial, tol) & PROBABILITY
    raise TypeError(f"{type(query).__name__} has a bound on time")


def _shortfall(bounds: Interval, settings: Settings, budget: Budget) -> str:
    apart = f"are {bounds.relative_width:.1e} apart" if bounds.relative_width < 1 else "stay wide"
    if bounds.low < 0 < bounds.high and math.isfinite(bounds.width) and not budget.exhausted:
        return (
            f"terms cancel, so the value is only known to lie between {bounds.low:.7g} and "
            f"{bounds.high:.7g}; try --method direct, or ask for the gains and the losses apart"
        )
    if budget.exhausted:
        cause = (
            f"at the proof's limit of {settings.max_sweeps:,} sweeps; raise --max-sweeps or --tol"
        )
    elif settings.certify:
        cause = "and narrow no further in double precision; raise --tol"
    else:
        cause = "and narrow no further; raise --tol, or try --method direct on a smaller model"
    why = "" if settings.certify else f"{_DOUBT}, and "
    return f"{why}the proven bounds {apart} (wanted {settings.tol:g}) {cause}"
