"""What an iterative method is asked to solve, and how it ended."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from wavefront.kernels.operator import Operator
from wavefront.kernels.sweep.tasks import System
from wavefront.matrix.field import Field
from wavefront.matrix.space import StateSet, StateSpace
from wavefront.parallel.engine import Vector


@dataclass(frozen=True, slots=True, eq=False)
class Problem:
    """The equations x Q + b = 0 in `states`; x is 0 elsewhere.

    The system's diagonal is the exit rates, its `active` marks `states`, and b is its constant
    plus its forcing. Without b, the states must be closed, and the solution's scale is arbitrary.
    With b, they are either all transient, or closed and b is consistent.
    """

    space: StateSpace
    states: StateSet
    system: System
    outflow: Callable[[], Operator]  # of Q h, which only aggregation needs
    measures: tuple[Field, ...] = ()  # whose dots with x are wanted; if none, x in the 1-norm
    scales: tuple[float, ...] = ()  # by measure: its error is relative to |dot| + this
    closed: bool = True  # no transition leaves `states`
    signed: bool = False  # b has entries of both signs
    weights: Vector | None = None  # for lumping a signed problem: the time in each state
    omega: float = 1.0  # what suited a like problem, such as a study's last point
    provable: bool = False  # a proof can give the measures, so slow modes may be left to it
    whole: bool = False  # the vector is wanted too, in the 1-norm
    suspect: bool = False  # a slow mode is likely, so multilevel aggregation must agree

    @property
    def homogeneous(self) -> bool:
        """Whether b is 0, as for a stationary distribution."""
        return self.system.constant is None and self.system.forcing is None

    @property
    def masses(self) -> bool:
        """Whether the solution is itself the time spent in each state."""
        return not self.signed


class Reason(Enum):
    """Why a solve stopped. `policy.Policy` gives it."""

    CONVERGED = "converged"
    LIMIT = "reached the limit on sweeps"
    STALLED = "stalled"
    ROUNDING = "reached the limit of double precision"
    DIVERGED = "diverged"
    SLOW = "was left to a multilevel proof"
    ELIMINATE = "was left to elimination"
    UNBALANCED = "settled with the wrong masses"


@dataclass(frozen=True, slots=True)
class Relaxation:
    """The omega and the direction of plain sweeps."""

    omega: float
    backward: bool


@dataclass(frozen=True, slots=True)
class Solution:
    """How an iterative solve ended. The vector itself stays with the caller."""

    reason: Reason
    error: float | None  # relative, of the worst measure; an estimate, not a bound
    errors: tuple[float | None, ...]  # by measure
    method: str  # as on the command line
    sweeps: int  # trials included
    note: str  # what was chosen; if not converged, why, and what to try
    relaxation: Relaxation | None = None  # if such sweeps alone were converging
    doubtful: bool = False  # it was slow, rates lie far apart, or a lumped chain has a bottleneck

    @property
    def converged(self) -> bool:
        return self.reason is Reason.CONVERGED
