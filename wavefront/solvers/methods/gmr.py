"""GMR, the adaptive restarted GMRES of Suñé, Domingo and Carrasco (section 2.3 and Figure 1).

The preconditioner G is symmetric Gauss-Seidel, on the right. For a closed chain, an iteration keeps
the sum of G x, which is positive for a positive first guess: so the limit is not the zero vector.

A step, as the stopping rule sees it, is a tenfold fall of the residual's 2-norm, so that a slow
stretch is not taken for convergence. Under the rule `measure` the steps are the paper's: a fall to
the tolerance, three cycles of one iteration each, and then the same with a tenth of the goal.
"""

from __future__ import annotations

import math
from dataclasses import replace

from wavefront.kernels.bgs.movement import VectorChange
from wavefront.kernels.sweep.tasks import Affine, Figures, Sweep
from wavefront.parallel.engine import Vector
from wavefront.settings import Settings
from wavefront.solvers.methods.arnoldi import Arnoldi
from wavefront.solvers.methods.method import Stalled
from wavefront.solvers.methods.sor import Sor
from wavefront.solvers.problem import Problem
from wavefront.solvers.stopping import NOISE

_K_0, _K_MAX, _M = 20, 30, 2  # a cycle's first and greatest length, and its increment
_NEAR_STAGNATION, _STAGNATION = 0.005, 1  # sv and bv: shares of the iterations that are left
_FALL, _CHECKS = 10, 3  # of the residual in a step; cycles in the paper's test of convergence
_TRUSTED = 1e-10  # a cycle's own figure for the residual, relative to the one it started from
_NEAR_ROUNDING = 1000 * NOISE  # of the flows; a residual that stalls here has done its part

VECTORS = _K_MAX + 4  # beside the solution


class Gmr:
    """The method `gmr`: cycles of GMRES, which grow longer while they nearly stall.

    Gauss-Seidel takes over once the residual is down to rounding, since it finds probabilities too
    small to show in a norm; and where the paper gives up, except under the rule `measure`.
    """

    def __init__(self, problem: Problem, x: Vector, backward: bool, settings: Settings) -> None:
        x.engine.require(VECTORS)
        self.problem, self.x, self._settings = problem, x, settings
        self._unfed = replace(problem.system, constant=None, forcing=None)
        self._previous, self._work = x.copy(), x.engine.allocate()
        self._sor, self._sweeping = Sor(problem, x, backward), False
        self._cycle: Arnoldi | None = None
        self._k, self._iterations = _K_0, 0
        self._by_paper, self._checks = settings.stop == "measure", 0
        self._first_norm = self._first_size = 0.0
        self._size = 0.0  # the 2-norm of the states' flows
        self._goal = settings.tol if self._by_paper else 1 / _FALL  # of the first residual

    @property
    def description(self) -> str:
        direction = "backward" if self._sor.backward else "forward"
        return f"gmr, then {self._sor.description}" if self._sweeping else f"gmr, {direction}"

    @property
    def sweeps(self) -> int:
        return self._iterations + self._sor.sweeps

    @property
    def stride(self) -> int:
        return 1 if self._sweeping else _K_MAX + 1

    def advance(self, count: int) -> list[Figures]:
        if not (self._sweeping or self._cycle):
            self._restart()
            if self._sweeping:
                return []
        if self._sweeping:
            return self._sor.advance(count)
        if self._checks:
            return self._test_convergence()
        end = self.sweeps + count
        norm = self._run_cycle(end)
        if norm <= self._target():
            if self._by_paper:
                self._checks = _CHECKS
            elif norm:
                self._goal *= norm / self._target() / _FALL
            return [self._step()]
        # The caller may want a step of its own length, but one that the limit cut shows nothing.
        return [self._step()] if self.sweeps == end < self._settings.max_sweeps else []

    def _run_cycle(self, end: int) -> float:
        """Figure 1: go on with a cycle of GMRES(k), and return the norm of the residual.

        Unlike the paper's, a cycle can pause, at the iteration `end` or at the end of a step.
        """
        cycle, ended = self._cycle, False
        assert cycle is not None
        rounding = max(NOISE * self._size, _TRUSTED * cycle.first_norm)
        while not ended and self.sweeps < end:
            self._iterate(cycle)  # w = A G⁻¹ v, orthonormalised by MGO
            ended = cycle.exhausted or cycle.norm <= rounding
            if cycle.norm <= self._target():  # ‖r‖ ≤ δr
                ended |= self._by_paper
                break
            if not ended and cycle.size >= self._k:
                near_stagnated = self._share_needed(cycle, cycle.norm) >= _NEAR_STAGNATION
                if near_stagnated and self._k + _M <= _K_MAX:
                    self._k += _M  # and the cycle is continued
                else:
                    ended = True
        self._update(cycle)  # x = x + G⁻¹ V y
        if not ended and cycle.size < self._k:
            return cycle.norm
        norm = self._restart()
        unfinished = not self._sweeping and norm > self._target()
        stagnated = unfinished and self._share_needed(cycle, norm) >= _STAGNATION
        if stagnated and self.sweeps < self._settings.max_sweeps:
            if self._by_paper and norm > _NEAR_ROUNDING * self._size:
                raise Stalled("at the pace of its last cycle, the limit on sweeps is too near")
            self._hand_over()
        return norm

    def disturbed(self) -> None:
        if not self._sweeping:
            self._drop_cycle()
            self._previous.combine((1.0, self.x))

    def damp(self) -> bool:
        return self._sweeping and self._sor.damp()

    def close(self) -> None:
        self._drop_cycle()
        self._previous.free()
        self._work.free()

    def _test_convergence(self) -> list[Figures]:
        """Section 3.2: a cycle of one iteration, after which the measure must hardly change."""
        assert self._cycle is not None
        self._iterate(self._cycle)
        self._update(self._cycle)
        step, norm = self._step(), self._restart()
        self._checks -= 1
        if not self._checks:
            self._goal /= _FALL
            self._checks = _CHECKS * (norm <= self._target())
        return [step]

    def _restart(self) -> float:
        """Begin a cycle, and return the norm of the true residual."""
        self._drop_cycle()
        x, system, flows = self.x, self.problem.system, self._work
        flows.combine((1.0, x))
        flows.multiply(system.diagonal)
        self._size = math.sqrt(flows.dot(flows))
        residual = x.engine.allocate()
        x.engine.product(Affine(system, x, residual))
        norm = math.sqrt(residual.dot(residual))
        if not self._first_norm:
            self._first_norm, self._first_size = norm, self._size
        if NOISE * self._size < norm < math.inf:
            self._cycle = Arnoldi(residual, norm)
        else:
            residual.free()
            self._hand_over()
        return norm

    def _target(self) -> float:
        """The norm that ends a step. A solution of free scale earns nothing by shrinking."""
        shrunk = self.problem.homogeneous and self._size < self._first_size
        return self._goal * self._first_norm * (self._size / self._first_size if shrunk else 1)

    def _iterate(self, cycle: Arnoldi) -> None:
        def apply(vector: Vector, image: Vector) -> None:
            self._precondition(vector, self._work)
            self.x.engine.product(Affine(self._unfed, self._work, image, scale=-1.0))

        cycle.extend(apply)
        self._iterations += 1
        self.x.engine.checkpoint()

    def _precondition(self, given: Vector, result: Vector) -> None:
        result.fill(0.0)
        system = replace(self._unfed, forcing=given)
        for backward in (self._sor.backward, not self._sor.backward):
            self.x.engine.sweep(Sweep(system, result, backward=backward))

    def _update(self, cycle: Arnoldi) -> None:
        cycle.take(self._work)
        with self.x.engine.allocate() as correction:
            self._precondition(self._work, correction)
            self.x.combine((1.0, self.x), (1.0, correction))

    def _step(self) -> Figures:
        diagonal, measures = self.problem.system.diagonal, self.problem.measures
        row = self.x.engine.each(VectorChange(self.x, self._previous, diagonal, measures))
        return Figures.of(row[:-1])

    def _share_needed(self, cycle: Arnoldi, norm: float) -> float:
        """Return ξ / (jmax - j): the iterations needed at this cycle's pace, over those left."""
        left = self._settings.max_sweeps - self.sweeps
        wanted = self._target() * min(1, self._settings.tol / self._goal)
        if not (norm < cycle.first_norm and wanted and left > 0):
            return math.inf
        return cycle.size * math.log(wanted / norm) / math.log(norm / cycle.first_norm) / left

    def _hand_over(self) -> None:
        self._sweeping = True
        self._drop_cycle()

    def _drop_cycle(self) -> None:
        if self._cycle:
            self._cycle.close()
        self._cycle = None
