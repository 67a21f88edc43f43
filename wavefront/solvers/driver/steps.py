"""The steps that the policy can ask of an iteration. `Iteration.take` carries them out."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

from wavefront.solvers.problem import Reason


class Action(Enum):
    """The steps that need no argument."""

    ADVANCE = "run the method for a few sweeps"
    REVERSE = "sweep in the other direction"
    DAMP = "take more cautious steps, if the method has any"
    RESTART = "go back to the first guess and the plain method"
    TILT = "shift a little mass, to see whether it comes back"
    CORRECT = "move the masses once, to where the chains lumped by variable put them"
    AGGREGATE = "go on with multilevel aggregation"
    STOP_EXTRAPOLATING = "go on with the method that was extrapolated"


@dataclass(frozen=True, slots=True)
class Relax:
    """Sweep with this omega from now on."""

    omega: float


@dataclass(frozen=True, slots=True)
class Extrapolate:
    """Apply Anderson's acceleration from now on, every so many sweeps."""

    stride: int


Step = Action | Relax | Extrapolate


@dataclass(frozen=True, slots=True)
class Stop:
    """End the solve."""

    reason: Reason
    detail: str = ""
