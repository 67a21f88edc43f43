"""Watching a solve. A monitor only observes: it never changes when or how the solve stops."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

PROVING = "proving bounds"  # the activity whose error is the width of the bounds


@dataclass(frozen=True, slots=True)
class Progress:
    """How far a solve has come."""

    activity: str  # such as "sor, backward, omega 1.2"
    sweeps: int  # spent so far on this result
    error: float | None  # the stopping rule's figure, once it has one
    sweeps_left: float | None  # an estimate
    share: float | None = None  # that is done of an activity which takes no sweeps


Monitor = Callable[[Progress], None]


def silent(progress: Progress) -> None:
    """The monitor that shows nothing."""
