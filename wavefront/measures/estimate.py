"""The answer to one query, before a property's formula is applied to it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from wavefront.solvers.problem import Relaxation

# exact: the graph, or subtraction-free elimination. proven: bounds that cover rounding.
# checked: an estimate that passed the checks. unchecked: the user's own rule, or not converged.
Evidence = Literal["exact", "proven", "checked", "unchecked"]


@dataclass(frozen=True, slots=True)
class Estimate:
    """The value of one query, with its error and how it was found."""

    value: float
    error: float | None  # relative; an estimate, not a bound
    converged: bool
    method: str  # "graph" if that alone decides the value
    sweeps: int
    note: str = ""  # what was chosen; if not converged, why, and what to try
    bounds: tuple[float, float] | None = None  # proven
    derivatives: Mapping[str, float] = field(default_factory=dict)
    relaxation: Relaxation | None = None  # of the last solve, for a proof to repeat
    checked: bool = True  # False if the user's own rule stopped an iteration
    needs_proof: bool = False  # it is no result without bounds, since a slow mode may hide

    @classmethod
    def exactly(cls, value: float, note: str = "decided by the graph") -> Estimate:
        return cls(float(value), 0.0, True, "graph", 0, note)

    @property
    def exact(self) -> bool:
        return self.method == "graph"

    @property
    def evidence(self) -> Evidence:
        if not self.converged:
            return "unchecked"
        if self.bounds and not self.exact:
            return "proven"
        if self.method in ("graph", "direct"):
            return "exact"
        return "checked" if self.checked else "unchecked"
