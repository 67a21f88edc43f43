"""From a value's range to what the user is told."""

from __future__ import annotations

import math

from wavefront.measures.estimate import Estimate
from wavefront.measures.transient.problem import Point
from wavefront.settings import Settings

_UNDERFLOW = 1e-270


def reported(point: Point, settings: Settings) -> Estimate:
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
