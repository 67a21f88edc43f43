"""The first few hundred jumps, which uniformisation crosses more cheaply than a Krylov space."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from wavefront.kernels.jump import UniformisationStep
from wavefront.matrix.field import Field
from wavefront.measures.bounds.interval import EPSILON
from wavefront.measures.transient.krylov.effort import Effort
from wavefront.measures.transient.krylov.resolvent import Norm
from wavefront.measures.transient.poisson import Poisson
from wavefront.parallel.engine import Vector
from wavefront.util.arrays import Floats

_MARGIN = 1.05  # the clock's rate over the greatest exit rate


class LeadIn:
    """Uniformisation over a span of time, which leaves out a Poisson tail of the given mass."""

    def __init__(self, norm: Norm, span: float, tail: float) -> None:
        self._norm, self._span = norm, span
        self._tick = min(1 / (_MARGIN * (norm.chain.fastest or 1 / span)), span)
        # Under the norm's weights, later steps count for more.
        self.steps = Poisson(span / self._tick + max(norm.growth, 0) * span).enough(tail / 2)
        self.error = tail + 2 * EPSILON * self.steps  # as a share of the first vector's norm
        self._least = tail / 2 / self.steps * math.exp(min(norm.growth, 0) * span)
        self._means: list[float] = []

    def move(self, x: Vector, measure: Field | None, earn: Field | None, effort: Effort) -> None:
        chain, engine = self._norm.chain, x.engine
        jump = partial(
            UniformisationStep,
            chain.analysis.jumps(self._norm.forward),
            chain.analysis.exit_rates,
            chain.mask,
            tick=self._tick,
            measure=measure,
            constant=earn,
            total=x,
        )
        first, *weights = Poisson(self._span / self._tick).weights(0, self.steps + 1).tolist()
        self._means = [x.dot(measure)] if measure else []
        with x.copy() as new, engine.allocate() as old:
            x.scale(first)
            steps = []
            for step, weight in enumerate(weights):
                old, new = new, old
                counts = weight > self._least or step * self._tick > self._span
                steps.append(jump(old, new, weight=weight * counts))
            effort.expect(len(steps))
            for figures in engine.products(steps):
                effort.spend(1)
                self._means += figures[2:].tolist()
                engine.checkpoint()

    def measures(self, shares: Floats) -> Floats:
        """Return a row of the measure at these shares of the span, and a row of its integral."""
        ticks, means = shares * self._span / self._tick, np.array(self._means)

        def mean(ticks: float, cumulative: bool) -> float:
            return float((Poisson(ticks, cumulative).weights(0, len(means)) * means).sum())

        rows = [[mean(each, cumulative) for each in ticks] for cumulative in (False, True)]
        return np.array(rows) * [[1.0], [self._tick]]
