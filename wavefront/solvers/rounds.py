"""Iterative aggregation and disaggregation: a method's sweeps, with corrections between them."""

from __future__ import annotations

from collections.abc import Sequence

from wavefront.matrix.sweep import Figures
from wavefront.parallel.vector import Vector
from wavefront.solvers.correction import Shift
from wavefront.solvers.guard import Correction
from wavefront.solvers.method import Method

_LONGEST = 1024


def joined(steps: Sequence[Figures], shifts: Sequence[Shift] = ()) -> Figures:
    """Report several steps and corrections as one step."""
    parts: list[Figures | Shift] = [*shifts, *steps]
    dot_changes = sum((part.dot_changes for part in parts), 0 * steps[0].dots)
    return steps[-1]._replace(change=sum(part.change for part in parts), dot_changes=dot_changes)


class Rounds:
    """A step is a round. Its changes are the sums over its sweeps and corrections."""

    def __init__(self, inner: Method, x: Vector, corrections: list[Correction]) -> None:
        self.inner, self.x, self.corrections = inner, x, corrections
        self.length = 12  # sweeps a round; a multiple of the short periods
        self._corrected = 0

    @property
    def description(self) -> str:
        return f"{self.inner.description}, aggregating every {self.length} sweeps"

    @property
    def sweeps(self) -> int:
        return self.inner.sweeps + self._corrected

    @property
    def stride(self) -> int:
        return self.length + len(self.corrections)

    def advance(self, count: int) -> list[Figures]:
        shifts = [correct(self.x, 0.0) for correct in self.corrections[: count - 1]]
        self._corrected += len(shifts)
        self.inner.disturbed()
        steps: list[Figures] = []
        end = self.inner.sweeps + min(self.length, count - len(shifts))
        while self.inner.sweeps < end:
            steps += self.inner.advance(end - self.inner.sweeps)
        return [joined(steps, shifts)] if steps else []

    def disturbed(self) -> None:
        self.inner.disturbed()

    def damp(self) -> bool:
        """Corrections from a rough vector can work against the sweeps, so relax for longer."""
        longer = self.length < _LONGEST
        if longer:
            self.length *= 4
        return self.inner.damp() or longer

    def close(self) -> None:
        self.inner.close()
