"""What the driver asks of an iterative method."""

from __future__ import annotations

from typing import Protocol

from wavefront.kernels.sweep.tasks import Figures


class Stalled(Exception):
    """A method gives up by a test of its own. The message says why."""


class Method(Protocol):
    """An iterative method, which improves a vector in place but never tests or normalises it."""

    @property
    def description(self) -> str:
        """Such as "sor, backward, omega 1.2". When it changes, the rate is observed afresh."""

    @property
    def sweeps(self) -> int:
        """How many it has spent, trials included."""

    @property
    def stride(self) -> int:
        """The least count for `advance` that suits it. Only the limit on sweeps cuts it."""

    def advance(self, count: int) -> list[Figures]:
        """Spend at most `count` sweeps on steps; report each, weighted by the measures.

        Afterwards the vector holds the last step's iterate. No step is reported if none was
        completed, or if the sweeps were undone.
        """

    def disturbed(self) -> None:
        """Learn that the vector was rescaled or corrected from outside."""

    def damp(self) -> bool:
        """Answer a cycle or a divergence with a more cautious step, if there is one."""

    def close(self) -> None:
        """Free the method's own vectors."""


def joined(steps: list[Figures]) -> Figures:
    """Report several steps as one, with their changes summed."""
    dot_changes = sum((step.dot_changes for step in steps), 0 * steps[0].dots)
    return steps[-1]._replace(change=sum(step.change for step in steps), dot_changes=dot_changes)
