"""Bounds from any approximate solution of Poisson's equation r + Q h = g, for gain g and bias h.

Whatever h is, replacing r by r + Q h keeps the long-run value, and lowers the total until a
transient region is left by h at the start. So the extremes of r + Q h bound the measure. This
module is the check: nothing in it relies on where h comes from.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from wavefront.kernels.drift import Drift
from wavefront.matrix.field import Field
from wavefront.measures.analysis import Analysis
from wavefront.measures.bounds.interval import EPSILON, ZERO, Interval
from wavefront.measures.bounds.lyapunov import RARE, Lyapunov
from wavefront.measures.bounds.region import Budget, Region
from wavefront.parallel.engine import Vector

_STALLS = 3  # rounds without progress after which rounding is taken to have won
# What a round must achieve. A rough h can widen the range, so a round after no gain is thorough,
# and so is the first on the slack.
_DEEPEST, _THOROUGH, _SHALLOWEST = 1e-11, 1e-4, 3e-2


class BiasSolver(Protocol):
    """An approximate solver of Poisson's equation for the bias h. It is not trusted."""

    @property
    def improving(self) -> bool:
        """Whether the last proposal fell short in a way that the next one may mend."""

    def propose(self, reward: Vector, reduction: float) -> list[Vector]:
        """Return the terms of an h that shrinks the reward's spread by this factor; none to stop.

        The caller frees them.
        """


@dataclass(frozen=True, eq=False)
class IntervalReward(AbstractContextManager["IntervalReward"]):
    """An inexact reward rate: its mean is within that of `slack` from that of `centre`."""

    centre: Vector
    slack: Vector

    @staticmethod
    def of(analysis: Analysis, field: Field) -> IntervalReward:
        """Allow for the rounding of a field, which is a sum of a few products."""
        centre, least = analysis.engine.vector(field), field.extremes()[0]
        slack = analysis.engine.vector(-2 * least if least < 0 else 0.0)
        slack.combine((8 * EPSILON, centre), (8 * EPSILON, slack))
        return IntervalReward(centre, slack)

    @staticmethod
    def on_entering(
        analysis: Analysis, payoffs: Field, radii: Field | None = None
    ) -> IntervalReward:
        """Return the rate at which states without a payoff earn `payoffs`, give or take `radii`."""
        engine = analysis.engine
        reward = IntervalReward(engine.vector(), engine.vector())
        for field, total in ((payoffs, reward.centre), (radii, reward.slack)):
            if field is not None:
                with engine.vector(field) as x:
                    engine.product(Drift(analysis.outflow, x, total, reward.slack))
        return reward

    def __exit__(self, *exception: object) -> None:
        self.centre.free()
        self.slack.free()


class GainBounds(NamedTuple):
    """Bounds on a reward: `offset`, plus a rate within `rates` while the chain is in each part."""

    offset: Interval
    rates: list[Interval]


def bound_gain(
    region: Region,
    reward: IntervalReward,
    solver: BiasSolver,
    tol: float,
    budget: Budget,
    lyapunov: Lyapunov | None = None,
) -> list[GainBounds]:
    """Add Q h to the reward, in place, until it is constant to a relative `tol` if possible.

    With a new `lyapunov`, it need be so only where the chain often is. Return the bounds at the
    start and the narrowest ones. Both are true.
    """
    rates, slack = _rates(region, reward)
    first = best = latest = GainBounds(offset := ZERO, rates)
    record, stalls = np.full((2, len(rates)), np.inf), 0  # a first round may well widen the range
    gained, averaged, widest = True, False, rates[0].width
    while stalls < _STALLS:
        wide = [k for k, rate in enumerate(latest.rates) if not rate.relative_width <= tol]
        if not wide or not all(np.isfinite(rates[k].width) for k in wide):
            break
        # Rounding is worst in states that hardly count. A bias for the slack averages it out.
        rough = any(4 * slack[k] > latest.rates[k].width for k in wide)
        total = reward.slack if rough else reward.centre
        reduction = min(tol * abs(latest.rates[k].middle) / latest.rates[k].width for k in wide)
        shallowest = _SHALLOWEST if gained and (averaged or not rough) else _THOROUGH
        averaged |= rough
        reduction = min(max(reduction / 4, _DEEPEST), shallowest)
        if not (terms := solver.propose(total, reduction)):
            break
        shift = _add_drifts(region, terms, total, reward.slack, None if rough else lyapunov)
        offset += Interval.around(0, absolute=max(shift.high, 0)) if rough else shift
        rates, slack = _rates(region, reward)
        latest = GainBounds(offset, rates)
        widest = max(widest, rates[0].width)
        if lyapunov and _may_be_rare(rates[0], widest, tol):
            narrowed = lyapunov.bounds(reward.centre, reward.slack, tol)
            if narrowed.rate.width < rates[0].width:
                latest = GainBounds(offset + narrowed.offset, [narrowed.rate])
                slack = [narrowed.slack]

        widths = np.array([[rate.width for rate in each] for each in (rates, latest.rates)])
        if gained := bool((widths < 0.7 * record)[:, wide].any()):
            stalls = 0
        elif not solver.improving:
            stalls += 1
        record = np.minimum(widths, record)
        pairs = zip(best.rates, latest.rates, strict=True)
        kept = [min(pair, key=lambda rate: rate.width) for pair in pairs]
        if kept != best.rates:  # several parts have no offset, so each can keep its own best
            best = GainBounds(latest.offset, kept)
        width = max(rate.relative_width for rate in best.rates)
        budget.width = width if width < 1 else None
        region.analysis.engine.checkpoint()
    return [first, best]


def _add_drifts(
    region: Region, terms: list[Vector], total: Vector, slack: Vector, lyapunov: Lyapunov | None
) -> Interval:
    """Add Q h to the total for each term h, which is freed. Return their sum at the start."""
    analysis, shift = region.analysis, ZERO
    for h in terms:
        with h:
            if region.mask:
                h.multiply(region.mask)
            analysis.engine.product(Drift(analysis.outflow, h, total, slack))
            shift += region.at_start(h)
            if lyapunov:
                lyapunov.add(h)
    return shift


def _may_be_rare(rate: Interval, widest: float, tol: float) -> bool:
    """Tell whether the gain is still wanted, and is far below the widest range so far."""
    return rate.relative_width > tol and max(-rate.low, rate.high) * RARE < widest


def _rates(region: Region, reward: IntervalReward) -> tuple[list[Interval], list[float]]:
    """Return the range of the reward in each part, with the slack; and the slack alone."""
    slack = np.maximum(region.extremes(reward.slack)[1], 0).tolist()
    ranges = zip(*region.extremes(reward.centre), slack, strict=True)
    return [Interval(low, high) + Interval(-most, most) for low, high, most in ranges], slack
