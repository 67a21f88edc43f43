"""What the two methods for time-bounded measures are asked, and what they answer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from wavefront.matrix.field import Field
from wavefront.measures.analysis import Subchain
from wavefront.measures.bounds.interval import ZERO, Interval
from wavefront.measures.estimate import Estimate
from wavefront.parallel.engine import Vector
from wavefront.settings import Settings

_UNDERFLOW = 1e-270


@dataclass(frozen=True, eq=False)
class Curve:
    """A measure at several times: `offset`, plus the mean of `values` or its integral so far."""

    chain: Subchain
    start: Vector | None  # a distribution; None for the initial state
    values: Field
    cumulative: bool
    times: Sequence[float]  # all positive
    offset: Interval = ZERO

    @cached_property
    def shift(self) -> float:
        """What to take from `values` to leave none negative. Only a closed chain may need it."""
        return min(self.values.extremes()[0], 0.0)

    def offset_at(self, time: float) -> Interval:
        """Return `offset`, with what `shift` is worth."""
        duration = Interval.around(time if self.cumulative else 1.0)
        return self.offset + Interval.around(self.shift) * duration


class Point(NamedTuple):
    """A curve's range at one time: proven under `Settings.certify`, else rounding is estimated."""

    range: Interval
    method: str
    steps: int
    cut_short: bool = False


class Distribution(NamedTuple):
    """A distribution at some time. The caller frees it."""

    vector: Vector
    relative: float  # the error of each entry
    missing: float  # and the mass that may be missing, or in excess, beyond that
    method: str
    steps: int
    cut_short: bool = False


def reported(point: Point, settings: Settings) -> Estimate:
    """Return a value's range as an estimate, with a note if it is too wide."""
    found, tol = point.range, settings.tol
    value, width = found.middle, found.relative_width
    converged, note = width <= tol, ""
    if not converged and max(-found.low, found.high) < _UNDERFLOW:
        value, converged = max(found.low, 0.0), not settings.certify
        note = f"the value is below {_UNDERFLOW:g}, too small for relative accuracy"
    elif not converged and point.cut_short:
        note = (
            f"uniformisation does not reach the time within the limit of {settings.max_sweeps:,} "
            "steps; raise --max-sweeps or --tol, or ask for a shorter time"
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
        note,
        (found.low, found.high) if settings.certify else None,
    )
