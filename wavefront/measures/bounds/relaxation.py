"""The bias of a long-run reward, by the same Gauss-Seidel or SOR sweeps that found its mean.

Sweeps over Q converge as fast as those over its transpose did, given the same omega and the reverse
order, and they need a single vector. They solve r + Q h = g for the plain solve's g, so they stall
at a few times its error. Another solver takes over from there.
"""

from __future__ import annotations

from dataclasses import dataclass

from wavefront.kernels.sweep.tasks import Figures, Sweep
from wavefront.measures.bounds.poisson_equation import BiasSolver
from wavefront.measures.bounds.region import Budget, Region
from wavefront.measures.estimate import Estimate
from wavefront.parallel.engine import Vector
from wavefront.solvers.driver.iteration import OVERLAPPED

_STRIDE, _STALLED = 4, 0.85  # so many sweeps must shrink the change by this factor
# The change stays level while values travel, which may last as long as the plain solve did.
_TRAVEL, _ARRIVED = 400, 1e-5  # the most sweeps; the share of the first change that shows the end
_HOPEFUL = 1e-3  # if more of the first change is left, a slow mode calls for aggregation


@dataclass(eq=False)
class RelaxationSolver:
    """A `BiasSolver` whose first proposal comes from sweeps, and all later ones from `then`."""

    region: Region
    budget: Budget
    plain: Estimate
    then: BiasSolver
    last: bool  # if no other solver follows, `then` is asked even where the sweeps got nowhere
    _untried: bool = True

    @property
    def improving(self) -> bool:
        return self.then.improving

    def propose(self, reward: Vector, reduction: float) -> list[Vector]:
        untried, self._untried = self._untried, False
        if untried:
            h = reward.engine.vector()
            if self._relax(h, reward, reduction):
                return [h]
            h.free()
            if not self.last:
                return []
        return self.then.propose(reward, reduction)

    def _relax(self, h: Vector, reward: Vector, reduction: float) -> bool:
        """Return whether the sweeps got anywhere."""
        engine, plain = reward.engine, self.plain
        assert plain.relaxation
        system = self.region.system(engine.ones * -plain.value, reward)
        sweep = Sweep(system, h, plain.relaxation.omega, not plain.relaxation.backward)
        changes: list[float] = []
        while self.budget.take(count := min(max(len(changes) // 4, _STRIDE), OVERLAPPED)):
            changes += [Figures.of(row).flow_change for row in engine.sweep(sweep, count)]
            engine.checkpoint()
            waited = len(changes) > min(1.5 * plain.sweeps, _TRAVEL)
            warm = len(changes) > _STRIDE and (waited or changes[-1] < _ARRIVED * changes[0])
            if not changes[-1] > reduction * changes[0] / 4:
                break
            if warm and changes[-1] > _STALLED * changes[-1 - _STRIDE]:
                break
        return bool(changes) and changes[-1] < (1 if self.last else _HOPEFUL) * changes[0]
