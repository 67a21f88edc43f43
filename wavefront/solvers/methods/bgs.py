"""Block Gauss-Seidel. A block of the method is a tile, and is solved exactly."""

from __future__ import annotations

from wavefront.kernels.bgs.block_sweep import BlockOperator, BlockSweep
from wavefront.kernels.sweep.tasks import Figures
from wavefront.parallel.engine import Vector
from wavefront.solvers.methods.sor import Sor
from wavefront.solvers.problem import Problem


class Bgs(Sor):
    """The method `bgs`: SOR whose sweep solves a tile at a time."""

    def __init__(self, problem: Problem, x: Vector, backward: bool, omega: float = 1.0) -> None:
        super().__init__(problem, x, backward, omega)
        active = problem.system.active or x.engine.ones
        self._operator = BlockOperator(problem.space.rates, active)

    @property
    def description(self) -> str:
        plain = f"bgs, {'backward' if self.backward else 'forward'}"
        return plain if self.omega == 1 else f"{plain}, omega {self.omega:.4g}"

    def advance(self, count: int) -> list[Figures]:
        system, measures = self.problem.system, self.problem.measures
        task = BlockSweep.of(self._operator, system, self.x, self.omega, self.backward, measures)
        self.sweeps += count
        return [Figures.of(row) for row in self.x.engine.sweep(task, count)]
