"""Levelling a reward: replacing r by r + Q h until it is nearly the same in all states.

Whatever h is, that keeps the long-run value, and lowers the total until a transient region is left
by h at the start. So the extremes of the levelled reward bound the measure. This module is the
check: nothing in it relies on where h comes from.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from wavefront.kernels.drift import Drift
from wavefront.matrix.field import Field
from wavefront.measures.analysis import Analysis
from wavefront.measures.bounds.interval import EPSILON, ZERO, Interval
from wavefront.measures.bounds.region import Budget, Region
from wavefront.parallel.engine import Vector

_STRIKES = 3  # rounds without progress after which rounding is taken to have won
# What one round is asked to gain. A rough h can widen the range, so even a last round is thorough.
_DEEPEST, _SHALLOWEST = 1e-11, 1e-3


class Leveller(Protocol):
    """Proposes vectors h. It is not trusted."""

    @property
    def improving(self) -> bool:
        """Whether the last proposal fell short in a way that the next one may mend."""

    def propose(self, reward: Vector, reduction: float) -> list[Vector]:
        """Return the terms of an h that shrinks the reward's spread by this factor; none to stop.

        The caller frees them.
        """


@dataclass(frozen=True, eq=False)
class Enclosure:
    """A reward rate whose value differs from that of `centre` by at most that of `slack`."""

    centre: Vector
    slack: Vector

    @staticmethod
    def of(analysis: Analysis, field: Field) -> Enclosure:
        """Allow for the rounding of a field, which is a sum of a few products."""
        centre, least = analysis.engine.vector(field), field.extremes()[0]
        slack = analysis.engine.vector(-2 * least if least < 0 else 0.0)
        slack.combine((8 * EPSILON, centre), (8 * EPSILON, slack))
        return Enclosure(centre, slack)

    @staticmethod
    def on_entering(analysis: Analysis, prizes: Field, doubts: Field | None = None) -> Enclosure:
        """Return the rate at which states without a prize earn `prizes`, give or take `doubts`."""
        engine = analysis.engine
        reward = Enclosure(engine.vector(), engine.vector())
        for field, total in ((prizes, reward.centre), (doubts, reward.slack)):
            if field is not None:
                with engine.vector(field) as x:
                    engine.product(Drift(analysis.outflow, x, total, reward.slack))
        return reward

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.centre.free()
        self.slack.free()


class Level(NamedTuple):
    """The reward is worth `offset`, plus a rate within `rates` while the chain is in each part."""

    offset: Interval
    rates: list[Interval]


def level(
    region: Region, reward: Enclosure, leveller: Leveller, tol: float, budget: Budget
) -> list[Level]:
    """Level the reward in place, to a relative width of `tol` if possible.

    Return its level at the start and the narrowest one. Both are true.
    """
    analysis, offset = region.analysis, ZERO
    rates, slack = _rates(region, reward)
    first = best = Level(offset, rates)
    record, strikes = np.full(len(rates), np.inf), 0  # a first round may well widen the range
    while strikes < _STRIKES:
        wide = [k for k, rate in enumerate(rates) if not rate.relative_width <= tol]
        if not wide or not all(np.isfinite(rates[k].width) for k in wide):
            break
        # Rounding is worst in states that hardly count. Levelling the slack averages it out.
        rough = any(4 * slack[k] > rates[k].width for k in wide)
        total = reward.slack if rough else reward.centre
        reduction = min(tol * abs(rates[k].middle) / rates[k].width for k in wide)
        reduction = min(max(reduction / 8, _DEEPEST), _SHALLOWEST)
        terms, gain = leveller.propose(total, reduction), ZERO
        if not terms:
            break
        for h in terms:
            with h:
                if region.mask:
                    h.multiply(region.mask)
                analysis.engine.product(Drift(analysis.outflow, h, total, reward.slack))
                gain += region.at_start(h)
        offset += Interval.around(0, absolute=max(gain.high, 0)) if rough else gain
        rates, slack = _rates(region, reward)

        widths = np.array([rate.width for rate in rates])
        if (widths[wide] < 0.7 * record[wide]).any():
            strikes = 0
        elif not leveller.improving:
            strikes += 1
        record = np.minimum(widths, record)
        kept = [
            min(pair, key=lambda rate: rate.width) for pair in zip(best.rates, rates, strict=True)
        ]
        if kept != best.rates:  # several parts have no offset, so each can keep its own best
            best = Level(offset, kept)
        width = max(rate.relative_width for rate in best.rates)
        budget.width = width if width < 1 else None
        analysis.engine.checkpoint()
    return [first, best]


def _rates(region: Region, reward: Enclosure) -> tuple[list[Interval], list[float]]:
    """Return the range of the reward in each part, with the slack; and the slack alone."""
    slack = np.maximum(region.extremes(reward.slack)[1], 0).tolist()
    ranges = zip(*region.extremes(reward.centre), slack, strict=True)
    return [Interval(low, high) + Interval(-most, most) for low, high, most in ranges], slack
