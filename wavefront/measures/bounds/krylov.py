"""The bias h of Poisson's equation, by preconditioned GMRES.

GMRES minimises over all states alike, which suits a check that looks at the worst of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Protocol

from wavefront.kernels.sweep.tasks import Sweep, System
from wavefront.measures.bounds.deflation import Deflation
from wavefront.measures.bounds.region import Budget, Region
from wavefront.parallel.engine import Vector
from wavefront.solvers.methods.arnoldi import Arnoldi

_OMEGA = 0.98  # below 1, so that no cycle of sweeps has a fixed point of its own
_BASIS_ENTRIES, _SPARE_ENTRIES = 100_000_000, 6_000_000  # in all; and beyond the usual steps
_FEWEST, _USUAL, _MOST = 2, 10, 30  # steps in a cycle
_LONGEST = 128  # sweeps in one direction


def proof_vectors(states: int) -> int:
    """Return the most vectors of a proof: a cycle's, the bias, and the reward with its slack."""
    return _depth(states) + 5


class Preconditioner(Protocol):
    """A linear map M from a reward to a rough bias h.

    `begin` and `afford` return False if the budget of sweeps is spent.
    """

    depth: int  # the steps in a cycle of GMRES
    poor: float  # a cycle is poor if it leaves more of the residual than this, for each eight steps
    deflation: Deflation

    def begin(self, reward: Vector, out: Vector) -> bool:
        """Start a cycle of GMRES, and put M r into `out`."""

    def afford(self) -> bool:
        """Book the sweeps of one `apply`."""

    def apply(self, h: Vector, out: Vector) -> None:
        """Put -M Q h - h into `out`."""

    def end(self) -> None:
        """Free what `begin` took."""

    def strengthen(self) -> bool:
        """Become better and dearer; return False if that is not possible."""


class KrylovSolver:
    """A `BiasSolver` that runs a cycle of GMRES; a poor one strengthens the preconditioner."""

    def __init__(self, preconditioner: Preconditioner, give_up: Callable[[bool], bool]) -> None:
        """`give_up` is asked before each cycle, and told whether the last one was poor."""
        self._preconditioner, self._give_up = preconditioner, give_up
        self._poor = False
        self._left: dict[Vector, float] = {}  # by reward: the norm that its last cycle left
        self.improving = True

    def propose(self, reward: Vector, reduction: float) -> list[Vector]:
        if self._give_up(self._poor):
            return []
        with ExitStack() as begun, ExitStack() as unfinished:
            begun.callback(self._preconditioner.end)
            h = unfinished.enter_context(reward.engine.allocate())
            if not (self._preconditioner.begin(reward, h) and 1e-300 < (size := h.norm1()) < 1e300):
                return []
            h.scale(1 / size)  # or its square might underflow
            self._solve(reward, h, size, reduction)
            unfinished.pop_all()
        return [h]

    def _solve(self, reward: Vector, h: Vector, size: float, reduction: float) -> None:
        """Turn h from the preconditioned reward, over its `size`, into the bias."""
        preconditioner, deflation = self._preconditioner, self._preconditioner.deflation
        depth = max(preconditioner.depth - 2 * len(deflation.images), _FEWEST)
        terms = deflation.project(h)
        if not (norm := math.sqrt(h.dot(h))):
            h.combine(*((size * weight, vector) for weight, vector in terms))
            return
        # The step after a cycle can inflate the norm by modes that the next few steps remove.
        goal = reduction * min(norm, self._left.get(reward, math.inf) / size)
        with closing(Arnoldi(h, norm, deflation.images[:])) as cycle:
            while cycle.size < depth and cycle.norm > goal:
                if cycle.exhausted or not preconditioner.afford():
                    break
                cycle.extend(preconditioner.apply, shifted=True)
                h.engine.checkpoint()
            known = len(deflation.images)
            terms += deflation.conclude(cycle)
            h.combine(*((size * weight, vector) for weight, vector in terms))
            cycle.release(0)
        learnt, self._left[reward] = len(deflation.images) > known, cycle.norm * size
        wanted = max(reduction, preconditioner.poor ** max(1, depth / 8))
        self._poor = cycle.norm > wanted * norm and not learnt
        self.improving = learnt or (self._poor and preconditioner.strengthen())


class SweepPreconditioner:
    """A `Preconditioner` that sweeps over Q in both directions.

    The equations r + Q h = g have the unknown g beside h. Taking g as a multiple of h at one state
    makes them regular, and removes the slowest mode: that of a constant h.
    """

    poor = 0.03

    def __init__(self, region: Region, budget: Budget) -> None:
        self._region, self._budget, self._engine = region, budget, region.analysis.engine
        self._anchor = [region.entrance]
        self.depth = _depth(self._engine.layout.states)
        self.deflation = Deflation(0)
        self._response: Vector | None = None  # to g
        self._run = 2 if self.depth > 8 else 8

    def begin(self, reward: Vector, out: Vector) -> bool:
        if not self._budget.take(4 * self._run):
            return False
        ones, self._response = self._engine.ones, self._engine.vector()
        self._sweep(self._response, self._region.system(ones))
        self._response.scale(1 / self._response.get(self._anchor)[0])
        out.fill(0.0)
        self._sweep(out, self._region.system(ones * -reward.get(self._anchor)[0], reward))
        return True

    def afford(self) -> bool:
        return self._budget.take(2 * self._run)

    def apply(self, h: Vector, out: Vector) -> None:
        assert self._response
        out.combine((1.0, h))
        self._sweep(out, self._region.system())
        out.combine((-1.0, out), (h.get(self._anchor)[0], self._response))

    def end(self) -> None:
        if self._response:
            self._response.free()

    def strengthen(self) -> bool:
        longer = self._run < _LONGEST
        self._run *= 2 if longer else 1
        return longer

    def _sweep(self, x: Vector, system: System) -> None:
        for backward in (False, True):
            self._engine.sweep(Sweep(system, x, _OMEGA, backward), self._run)


def _depth(states: int) -> int:
    return min(max(_BASIS_ENTRIES // states, _FEWEST), _USUAL + _SPARE_ENTRIES // states, _MOST)
