"""The answer to a property, and the evidence for it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from wavefront.measures.estimate import Evidence


@dataclass(frozen=True, slots=True)
class Result:
    """The answer to a property, with its error, its method and the evidence for it."""

    property: str
    value: float | bool | None  # a truth value for a threshold, None if undecided, or a range
    converged: bool
    error_estimate: float | None  # relative; an estimate, not a bound
    method: str
    sweeps: int
    bounds: tuple[float, float] | None = None  # proven
    derivatives: Mapping[str, float] = field(default_factory=dict)
    note: str = ""  # what was chosen; if not converged, why, and what to try
    evidence: Evidence = "unchecked"
    range: tuple[float, float] | None = None  # the least and greatest value in several states

    def __bool__(self) -> bool:
        """Let `if chain.check("S>0.9 [ ... ]")` mean what it says."""
        return self.converged and bool(self.value)

    def __float__(self) -> float:
        return float(self.value) if self.converged and self.value is not None else math.nan
