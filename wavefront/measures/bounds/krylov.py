"""Proposing the vector that levels a reward by GMRES, preconditioned with sweeps over Q.

The equations r + Q h = g have the unknown g beside h. Taking g as a multiple of h at one state
makes them regular, and removes the slowest mode: that of a constant h. GMRES minimises over all
states alike, which suits a check that looks at the worst of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from functools import partial

from wavefront.matrix.sweep import Sweep, System
from wavefront.measures.bounds.region import Budget, Region
from wavefront.parallel.vector import Vector
from wavefront.solvers.arnoldi import Arnoldi

_OMEGA = 0.98  # below 1, so that no cycle of sweeps has a fixed point of its own
_BASIS_ENTRIES = 100_000_000
_FEWEST, _MOST = 2, 30  # steps in a cycle
_LONGEST = 128  # sweeps in one direction


def proof_vectors(states: int) -> int:
    """Return how many vectors a proof keeps at most: a cycle's, and the reward with its slack."""
    return _depth(states) + 4


class Krylov:
    """A proposal is one cycle of GMRES. After a poor cycle, each step gets twice the sweeps."""

    def __init__(self, region: Region, budget: Budget, give_up: Callable[[], bool]) -> None:
        self.region, self.budget, self.give_up = region, budget, give_up
        self.engine = region.analysis.engine
        self.anchor = [region.entrance]
        self.depth = _depth(self.engine.layout.states)
        self.run = 2 if self.depth > 8 else 8
        self.improving = True

    def propose(self, reward: Vector, reduction: float) -> list[Vector]:
        if self.give_up() or not self.budget.take(4 * self.run):
            return []
        engine = self.engine
        with engine.vector() as border, engine.vector() as first:
            self._sweep(border, self.region.system(engine.ones))
            border.scale(1 / border.get(self.anchor)[0])
            shift = engine.ones * -reward.get(self.anchor)[0]
            self._sweep(first, self.region.system(shift, reward))
            size = first.norm1()
            if not 1e-300 < size < math.inf:
                return []
            first.scale(1 / size)  # or its square might underflow
            with closing(Arnoldi(first, math.sqrt(first.dot(first)))) as cycle:
                while cycle.size < self.depth and cycle.norm > reduction * cycle.first_norm:
                    if cycle.exhausted or not self.budget.take(2 * self.run):
                        break
                    cycle.extend(partial(self._apply, border), classical=True)
                    engine.checkpoint()
                if cycle.size:
                    cycle.take(border)
                else:
                    border.combine((cycle.first_norm, first))
            poor = cycle.norm > max(reduction, 0.03) * cycle.first_norm
            self.improving = poor and self.run < _LONGEST
            self.run *= 2 if self.improving else 1
            border.scale(size)
            return [border.copy()]

    def _apply(self, border: Vector, x: Vector, image: Vector) -> None:
        image.combine((1.0, x))
        self._sweep(image, self.region.system())
        image.combine((1.0, x), (-1.0, image), (x.get(self.anchor)[0], border))

    def _sweep(self, x: Vector, system: System) -> None:
        for backward in (False, True):
            self.engine.sweep(Sweep(system, x, _OMEGA, backward), self.run)


def _depth(states: int) -> int:
    return min(max(_BASIS_ENTRIES // states, _FEWEST), _MOST)
