"""The steps that the policy can ask of an iteration. `Iteration.take` carries them out."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

from wavefront.solvers.aggregation.correction import Correction
from wavefront.solvers.problem import Reason


class Action(Enum):
    """The steps that need no argument."""

    ADVANCE = "run the method for a few sweeps"
    REVERSE = "sweep in the other direction"
    DAMP = "take more cautious steps, if the method has any"
    RESTART = "go back to the first guess and the plain method"
    TILT = "shift a little mass, to see whether it comes back"
    STOP_EXTRAPOLATING = "go on with the method that was extrapolated"


@dataclass(frozen=True, slots=True)
class Relax:
    """Sweep with this omega from now on."""

    omega: float


@dataclass(frozen=True, slots=True)
class Extrapolate:
    """Apply Anderson's acceleration from now on, every so many sweeps."""

    stride: int


@dataclass(frozen=True, slots=True)
class Correct:
    """Correct the masses once, in full."""

    correction: Correction


@dataclass(frozen=True, slots=True)
class Aggregate:
    """Correct the masses between the sweeps from now on."""

    correction: Correction


Step = Action | Relax | Extrapolate | Correct | Aggregate


@dataclass(frozen=True, slots=True)
class Stop:
    """End the solve."""

    reason: Reason
    detail: str = ""
