"""Proposing the vector that levels a reward by GMRES, preconditioned with sweeps over Q.

The equations r + Q h = g have the unknown g beside h. Taking g as a multiple of h at one state
makes them regular, and removes the slowest mode: that of a constant h. GMRES minimises over all
states alike, which suits a check that looks at the worst of them.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from wavefront.matrix.sweep import Sweep, System
from wavefront.measures.bounds.region import Budget, Region
from wavefront.parallel.vector import Vector

_OMEGA = 0.98  # below 1, so that no cycle of sweeps has a fixed point of its own
_BASIS_ENTRIES = 100_000_000
_FEWEST, _MOST = 2, 30  # vectors in the basis
_LONGEST = 128  # sweeps in one direction


class Krylov:
    """A proposal is one cycle of GMRES. After a poor cycle, each step gets twice the sweeps."""

    def __init__(self, region: Region, budget: Budget, give_up: Callable[[], bool]) -> None:
        analysis = region.analysis
        self.region, self.budget, self.give_up = region, budget, give_up
        self.engine = analysis.engine
        self.parts = analysis.outflow, analysis.exit_rates, region.indicator
        self.anchor = [region.entrance]
        self.depth = min(max(_BASIS_ENTRIES // self.engine.layout.states, _FEWEST), _MOST)
        self.run = 2 if self.depth > 8 else 8
        self.improving = True

    def propose(self, reward: Vector, reduction: float) -> list[Vector]:
        if self.give_up() or not self.budget.take(4 * self.run):
            return []
        engine = self.engine
        engine.require(self.depth + 2)
        with ExitStack() as stack:
            border, first = (stack.enter_context(engine.vector()) for _ in range(2))
            self._sweep(border, System(*self.parts, constant=engine.ones))
            border.scale(1 / border.get(self.anchor)[0])
            shift = engine.ones * -reward.get(self.anchor)[0]
            self._sweep(first, System(*self.parts, constant=shift, forcing=reward))
            norm = _normalise(first)
            if not 0 < norm < np.inf:
                return []

            basis, hessenberg = [first], np.zeros((self.depth + 1, self.depth))
            weights, residual = np.ones(1), 1.0
            for k in range(self.depth):
                if not self.budget.take(2 * self.run):
                    break
                image = stack.enter_context(self._apply(basis[k], border))
                hessenberg[: k + 1, k] = _orthogonalise(image, basis)
                hessenberg[k + 1, k] = _normalise(image)
                if not np.isfinite(hessenberg).all():
                    return []
                basis.append(image)
                matrix, wanted = hessenberg[: k + 2, : k + 1], np.eye(k + 2)[0]
                weights = np.linalg.lstsq(matrix, wanted, rcond=1e-15)[0]
                residual = float(np.linalg.norm(matrix @ weights - wanted))
                engine.checkpoint()
                if residual <= reduction or hessenberg[k + 1, k] < 1e-14:
                    break
            first.combine(*zip(norm * weights, basis, strict=False))
            self.improving = residual > max(reduction, 0.03) and self.run < _LONGEST
            self.run *= 2 if self.improving else 1
            border.free()
            return [first.copy()]

    def _apply(self, x: Vector, border: Vector) -> Vector:
        image = x.copy()
        self._sweep(image, System(*self.parts))
        image.combine((1.0, x), (-1.0, image), (x.get(self.anchor)[0], border))
        return image

    def _sweep(self, x: Vector, system: System) -> None:
        for backward in (False, True):
            self.engine.sweep(Sweep(system, x, _OMEGA, backward), self.run)


def _orthogonalise(x: Vector, basis: list[Vector]) -> np.ndarray:
    """Classical Gram-Schmidt, twice. Return the components that were removed."""
    removed = np.zeros(len(basis))
    for _ in range(2):
        dots = x.dots(basis)
        x.combine((1.0, x), *zip(-dots, basis, strict=True))
        removed += dots
    return removed


def _normalise(x: Vector) -> float:
    """Scale to length 1 and return the length, even if its square would underflow."""
    size = x.norm1()
    if not 1e-300 < size < np.inf:
        return 0.0 if size <= 1e-300 else np.inf
    x.scale(1 / size)
    length = float(np.sqrt(x.dot(x)))
    x.scale(1 / length)
    return size * length
