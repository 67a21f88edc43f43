"""Jacobi's method, the baseline: each state is updated from the previous iterate alone."""

from __future__ import annotations

from wavefront.kernels.sweep.tasks import Figures, Jacobi
from wavefront.parallel.engine import Vector
from wavefront.solvers.methods.sor import Stationary
from wavefront.solvers.problem import Problem


class JacobiMethod(Stationary):
    """The method `jacobi`, which alternates between two vectors."""

    def __init__(self, problem: Problem, x: Vector, omega: float = 1.0) -> None:
        self.problem, self.x, self.omega = problem, x, omega
        self.sweeps, self.stride = 0, 1
        self._other = x.engine.allocate()

    @property
    def description(self) -> str:
        return "jacobi" if self.omega == 1 else f"jacobi, omega {self.omega:.4g}"

    def advance(self, count: int) -> list[Figures]:
        source, target, steps = self.x, self._other, []
        for _ in range(count):
            task = Jacobi(self.problem.system, source, target, self.omega, self.problem.measures)
            steps.append(Figures.of(self.x.engine.product(task)))
            source, target = target, source
        if source is not self.x:
            self.x.combine((1.0, source))
        self.sweeps += count
        return steps

    def close(self) -> None:
        self._other.free()
