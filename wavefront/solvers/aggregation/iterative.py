"""Iterative aggregation and disaggregation: a method's sweeps, with corrections between them."""

from __future__ import annotations

from wavefront.kernels.sweep.tasks import Figures
from wavefront.parallel.engine import Vector
from wavefront.solvers.aggregation.correction import TRUSTED, Correction
from wavefront.solvers.methods.method import Method, joined
from wavefront.solvers.methods.sor import shuttle
from wavefront.solvers.problem import Problem

_SHUTTLED = 6  # sweeps after a correction
_LONGEST = 1024


class IterativeAggregation:
    """A method whose step is a round of corrections and sweeps, with their changes summed."""

    def __init__(self, problem: Problem, x: Vector, inner: Method) -> None:
        self.problem, self.x, self.inner = problem, x, inner
        self.corrections: list[Correction] = []
        self.length = 12  # sweeps a round
        self._own = 0  # passes over the chain outside the inner method

    @property
    def description(self) -> str:
        return f"{self.inner.description}, aggregating every {self.length} sweeps"

    @property
    def sweeps(self) -> int:
        return self.inner.sweeps + self._own

    @property
    def stride(self) -> int:
        return self.length + len(self.corrections)

    def advance(self, count: int) -> list[Figures]:
        reports = [correct(self.x, TRUSTED) for correct in self.corrections[: count - 1]]
        count = min(self.length, count - len(reports))
        steps = shuttle(self.problem, self.x, min(_SHUTTLED, count))
        self._own += len(reports) + len(steps)
        self.inner.disturbed()
        end = self.inner.sweeps + count - len(steps)
        while self.inner.sweeps < end:
            steps += self.inner.advance(end - self.inner.sweeps)
        moves = [steps[0]._replace(change=r.change, dot_changes=r.dot_changes) for r in reports]
        return [joined(moves + steps)]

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
