"""Successive over-relaxation with a given omega, of which Gauss-Seidel is the case 1."""

from __future__ import annotations

from dataclasses import dataclass

from wavefront.kernels.sweep.tasks import Figures, Sweep
from wavefront.parallel.engine import Vector
from wavefront.solvers.problem import Problem

DAMPED = 0.9  # with any omega below 1 the iteration matrix has a positive diagonal, and no cycle


class Stationary:
    """A method whose next step depends on the iterate and on omega alone."""

    omega: float

    def disturbed(self) -> None:
        """Nothing is remembered from step to step."""

    def damp(self) -> bool:
        """An omega other than 1 is the caller's choice, and stays."""
        plain = self.omega == 1
        if plain:
            self.omega = DAMPED
        return plain


@dataclass(eq=False)
class Sor(Stationary):
    """The methods `gs` and `sor` with a given omega."""

    problem: Problem
    x: Vector
    backward: bool
    omega: float = 1.0
    sweeps: int = 0
    stride: int = 1

    @property
    def description(self) -> str:
        direction = "backward" if self.backward else "forward"
        return (
            f"gs, {direction}" if self.omega == 1 else f"sor, {direction}, omega {self.omega:.4g}"
        )

    def advance(self, count: int) -> list[Figures]:
        task = Sweep(self.problem.system, self.x, self.omega, self.backward, self.problem.measures)
        self.sweeps += count
        return [Figures.of(row) for row in self.x.engine.sweep(task, count)]

    def close(self) -> None:
        """There is no other vector."""


def shuttle(problem: Problem, x: Vector, count: int) -> list[Figures]:
    """Sweep to and fro, which shapes the tails of a distribution whichever way they point."""
    return [Sor(problem, x, turn % 2 == 0, DAMPED).advance(1)[0] for turn in range(count)]
