"""What the methods for time-bounded measures are asked, and what they answer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from wavefront.matrix.field import Field
from wavefront.measures.analysis import Analysis, Subchain
from wavefront.measures.bounds.interval import ZERO, Interval
from wavefront.measures.estimate import Estimate
from wavefront.parallel.engine import Vector
from wavefront.settings import Settings

UNDERFLOW = 1e-270


@dataclass(frozen=True, eq=False)
class Curve:
    """A measure at several times: `offset`, plus the mean of `values` or its integral so far."""

    chain: Subchain
    start: Vector | None  # a distribution; None for the initial state
    values: Field
    cumulative: bool
    times: Sequence[float]  # all positive
    offset: Interval = ZERO
    ceiling: float = math.inf  # on the measure less its offset, from any state

    @cached_property
    def shift(self) -> float:
        """What to take from `values` to leave none negative. Only a closed chain may need it."""
        return min(self.values.extremes()[0], 0.0)

    @cached_property
    def measure(self) -> Field:
        """The values less `shift`."""
        ones = self.chain.analysis.engine.ones
        return self.values + ones * -self.shift if self.shift else self.values

    @cached_property
    def greatest(self) -> float:
        """The greatest value of `measure` within the chain."""
        return self.chain.range_of(self.measure)[1]

    def most_at(self, time: float) -> float:
        """Bound the mean of `measure` at a time, or its integral, from any state."""
        return min(self.greatest * (time if self.cumulative else 1.0), self.ceiling)

    def offset_at(self, time: float) -> Interval:
        """Return `offset`, with what `shift` is worth."""
        duration = Interval.around(time if self.cumulative else 1.0)
        return self.offset + Interval.around(self.shift) * duration


class Use(NamedTuple):
    """What a distribution is for: a chance of at most the mean of `values` over `lag` after it."""

    values: Field
    lag: float = 0.0


class Point(NamedTuple):
    """A curve's range at one time: proven under `Settings.certify`, else rounding is estimated."""

    range: Interval
    method: str
    steps: int
    cut_short: bool = False
    note: str = ""

    @property
    def underflows(self) -> bool:
        return max(-self.range.low, self.range.high) < UNDERFLOW

    def after(self, steps: int, note: str = "") -> Point:
        """Return the point with so many earlier steps counted, and with a further note."""
        notes = "; ".join(filter(None, (note, self.note)))
        return self._replace(steps=steps + self.steps, note=notes)

    def settled(self, tol: float) -> bool:
        return self.range.relative_width <= tol or self.underflows


class Distribution(NamedTuple):
    """A distribution at some time. The caller frees it."""

    vector: Vector
    relative: float  # the error of each entry
    missing: float  # and the mass that may be missing, or in excess, beyond that
    method: str
    steps: int
    cut_short: bool = False
    note: str = ""


def initially(analysis: Analysis) -> Vector:
    """Return the distribution at time 0, in which several initial states count alike."""
    initials = analysis.space.initials
    if initials.size == 1:
        (x := analysis.engine.vector()).set([analysis.space.initial], 1.0)
        return x
    return analysis.engine.vector(initials.indicator() * (1 / initials.size))


def starting(chain: Subchain, start: Vector | None = None) -> Vector:
    """Return the part within the chain of a distribution, or else of the one at time 0."""
    x = start.copy() if start else initially(chain.analysis)
    x.multiply(chain.indicator)
    return x


def reported(point: Point, settings: Settings) -> Estimate:
    """Return a value's range as an estimate, with a note if it is too wide."""
    found, tol = point.range, settings.tol
    value, width = found.middle, found.relative_width
    converged, note = width <= tol, ""
    if not converged and point.underflows:
        value, converged = max(found.low, 0.0), not settings.certify
        note = f"the value is below {UNDERFLOW:g}, too small for relative accuracy"
    elif not converged and point.method == "krylov":
        note = "raise --max-sweeps or --tol, or try --method uniformisation"
    elif not converged and point.cut_short:
        note = (
            f"the time is not reached within the limit of {settings.max_sweeps:,} steps; "
            "raise --max-sweeps or --tol, or ask for a shorter time"
        )
    elif not converged:
        reach = f"of {width:.0e}" if width < 1 else "as large as the value"
        note = (
            f"the tolerance {tol:g} is beyond double precision here: rounding leaves an error "
            f"{reach}; raise --tol"
        )
    return Estimate(
        value if math.isfinite(value) else max(found.low, min(0.0, found.high)),
        width / 2 if width < math.inf else None,
        converged,
        point.method,
        point.steps,
        "; ".join(filter(None, (point.note, note))),
        (found.low, found.high) if settings.certify else None,
    )
