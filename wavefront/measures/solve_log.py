"""The solves behind one answer: their tolerances, what they spent, and how they ended."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from wavefront.matrix.space import StateSet
from wavefront.measures.analysis import Analysis
from wavefront.measures.elimination import Listing, beyond_reach, listing
from wavefront.measures.estimate import Estimate
from wavefront.measures.reward import Means
from wavefront.measures.shortcut import EliminateInstead, Shortcut
from wavefront.parallel.engine import Vector
from wavefront.settings import Settings
from wavefront.solvers.aggregation.chain import is_listable, transitions_from
from wavefront.solvers.direct import gth
from wavefront.solvers.driver.monitor import Monitor, Progress
from wavefront.solvers.driver.stopping import EPSILON
from wavefront.solvers.problem import Problem, Reason, Relaxation, Solution
from wavefront.solvers.solve import solve, vectors_needed
from wavefront.util.arrays import Floats, Ints
from wavefront.util.units import counted

FINEST_TOL = 1e-13  # a tolerance is not tightened beyond this
_SLOPE_SHARE = 1e-3  # a derivative is a difference of terms, so it needs a finer solution
_MOST_DRIFT = 1000
_MOST_NOTES = 4
_UNCHECKABLE = (
    "The chain may have a slow mode, and is too large to be checked state by state. "
    "Try properties alone, with no vector and no derivative: their values can be proven."
)


@dataclass
class _Outcome:
    """How the iterative solves have gone. An elimination that replaces some takes theirs back."""

    method: str = "direct"
    relaxation: Relaxation | None = None
    failure: str | None = None
    notes: list[str] = field(default_factory=list)
    needs_proof: bool = False
    halted: bool = False  # no further solve is of use: a proof takes over, or nothing can


class Effort:
    """Runs the solves behind the answers that share them, and keeps the account."""

    def __init__(
        self, analysis: Analysis, settings: Settings, monitor: Monitor, vector: bool = False
    ) -> None:
        """With `vector`, a distribution is wanted beside the values."""
        self.analysis, self.settings, self.monitor = analysis, settings, monitor
        self.names = settings.derivatives
        self.sweeps = 0
        self.values_only = not (vector or self.names)
        self.outcome = _Outcome()
        self._shortcut: Shortcut | None = None
        self._latest: Hashable = None  # the name of the last problem, which `slopes` follows

    @property
    def sweeps_left(self) -> int:
        return max(0, self.settings.max_sweeps - self.sweeps)

    @property
    def _unconstrained(self) -> bool:
        """Whether the user has left every choice to `auto`."""
        settings = self.settings
        chosen = settings.omega, settings.anchors, settings.bgs_variable
        return settings.method == "auto" and chosen == (None, None, None)

    def settle(
        self,
        states: StateSet,
        eliminate: Callable[[Ints, Listing], Means],
        iterate: Callable[[], Means],
    ) -> Means:
        """Solve for these states in one of the two ways, or in the second and then the first."""
        settings = self.settings
        if settings.method == "direct":
            if (count := transitions_from(self.analysis.space, states.size)) > gth.MAX_TRANSITIONS:
                raise gth.too_large(states.size, count)
            return eliminate(indices := states.indices(), self.listed(indices))
        if settings.method != "auto":
            if spare := vectors_needed(self.analysis.space.layout.states, settings) - 1:
                self.analysis.engine.require(spare)  # refuse before the solution is allocated
            return iterate()
        before, sweeps = replace(self.outcome, notes=[*self.outcome.notes]), self.sweeps
        self._shortcut = Shortcut(self.analysis, states, self.names, self.sweeps)
        try:
            if self._unconstrained:
                self._shortcut.at_once()
            return iterate()
        except EliminateInstead as instead:
            indices, found = instead.indices, instead.found
        self.outcome = before
        if self.sweeps > sweeps:
            self.outcome.notes.append(
                f"eliminated, after {self.sweeps - sweeps:,} sweeps fell short"
            )
        return eliminate(indices, found)

    def listed(self, indices: Ints) -> Listing:
        """List states that are to be eliminated in any case."""
        if beyond_reach(self.analysis, indices):
            raise gth.too_large(len(indices))
        found = listing(self.analysis, indices, self.names, gth.MAX_WORK, gth.MAX_BYTES)
        if found is None:
            raise gth.too_large(len(indices))
        return found

    def solve(self, problem: Problem, x: Vector, share: float, name: Hashable) -> Floats:
        """Iterate on `x` to that share of the tolerance; return the measures' relative errors.

        `name` tells the problem from the others on the same states, for a warm start.
        """
        self._latest = name
        provable = self.values_only and self._unconstrained and self.settings.stop == "error"
        problem = replace(problem, provable=provable, whole=not self.values_only)
        if problem.suspect and not is_listable(problem.space, problem.states):
            self.outcome.halted, self.outcome.failure = True, _UNCHECKABLE
        if self.names:  # the forcing and the derivative: refuse now, not after the solve
            self.analysis.engine.require(1 + vectors_needed(x.layout.states, self.settings))
        return self._solve(problem, x, share * (_SLOPE_SHARE if self.names else 1), name)

    def slopes(
        self, problem: Problem, x: Vector, forcing: Vector, name: str, sizes: Floats, share: float
    ) -> Floats:
        """Solve the differentiated equations; return what they add to each measure's derivative.

        `x` solves the problem, and `forcing` is x Q'. A derivative counts as nearly zero if it is
        far below its entry in `sizes` over the constant.
        """
        if self.outcome.failure or not forcing.norm1():
            return np.full(len(problem.measures), math.nan if self.outcome.failure else 0.0)
        constant = abs(float(self.analysis.space.scope.constants[name].value)) or 1.0
        differentiated = replace(
            problem,
            system=replace(problem.system, constant=None, forcing=forcing),
            scales=tuple((_SLOPE_SHARE * abs(sizes) / constant).tolist()),
            signed=True,
            weights=x,
        )
        with self.analysis.engine.vector() as slope:
            while True:
                self._solve(differentiated, slope, share, (self._latest, name))
                if self.outcome.failure or not problem.closed:
                    break
                # Any multiple of x solves these equations too. A large one, left by a trial that
                # diverged, has rounded the rest away, so the solve goes on without it.
                slope.combine((1.0, slope), (-(drift := slope.sum()), x))
                if not abs(drift) > _MOST_DRIFT * slope.norm1() > 0:
                    break
            if self.outcome.failure:
                self.outcome.failure = f"for the derivative by {name}: {self.outcome.failure}"
            return slope.dots(problem.measures)

    def spend(self, sweeps: int, activity: str) -> None:
        """Account for sweeps outside a solve."""
        self.sweeps += sweeps
        self.monitor(Progress(activity, self.sweeps, None, None))

    def estimates(self, means: Means) -> list[Estimate]:
        return [self._estimate(*row) for row in zip(*means, strict=True)]

    def _estimate(self, values: Floats, error: float) -> Estimate:
        value, slopes = float(values[0]), dict(zip(self.names, values[1:].tolist(), strict=True))
        if error == 0:
            return replace(Estimate.exactly(value), derivatives=slopes)
        outcome = self.outcome
        failure = outcome.failure
        if not (failure or outcome.halted) and not np.isfinite(values).all():
            failure = "the value is finite, but beyond the range of double precision"
        notes = [*dict.fromkeys(filter(None, self.outcome.notes))]
        if len(notes) > _MOST_NOTES:  # every anchor and every component has its own
            notes[_MOST_NOTES - 1 : -1] = ["..."]
        note = failure or "; ".join(notes)
        known = float(error) if math.isfinite(error) else None
        checked = self.settings.stop == "error"
        return Estimate(
            value,
            known,
            not (failure or outcome.halted),
            outcome.method,
            self.sweeps,
            note,
            derivatives=slopes,
            relaxation=outcome.relaxation,
            checked=checked,
            needs_proof=outcome.needs_proof and checked and not failure,
        )

    def _solve(self, problem: Problem, x: Vector, share: float, name: Hashable) -> Floats:
        warm, system = self.analysis.warm, (name, problem.states.first(), problem.states.size)
        if warm and warm.recall(system, x):
            self.outcome.notes.append("started from the last solution")
            problem = replace(problem, omega=warm.omegas.get(system, 1.0))
        tol = min(self.settings.tol, max(self.settings.tol * share, FINEST_TOL))
        solution = self._iterate(problem, x, tol)
        outcome = self.outcome
        if solution and solution.reason is Reason.SLOW:
            outcome.halted = True
            outcome.notes.append(solution.note)
            if self._shortcut:
                self._shortcut.before_proof()
        elif solution and not solution.converged and self._shortcut and self.sweeps_left:
            self._shortcut.at_last()
        if solution and solution.converged:
            self.outcome.notes.append(solution.note)
            if warm:
                warm.remember(system, x)
                warm.omegas[system] = solution.relaxation.omega if solution.relaxation else 1.0
        elif not (outcome.failure or outcome.halted):
            self.outcome.failure = self._shortfall(solution)
        errors = solution.errors if solution else (None,) * len(problem.measures)
        known = np.array([math.nan if error is None else error for error in errors], np.float64)
        return np.maximum(known, EPSILON)

    def _iterate(self, problem: Problem, x: Vector, tol: float) -> Solution | None:
        if self.outcome.method == "direct":
            self.outcome.method = self.settings.method
        if self.outcome.halted or not self.sweeps_left:
            return None
        settings, spent = replace(self.settings, tol=tol, max_sweeps=self.sweeps_left), self.sweeps

        def watch(own: Progress) -> None:
            self.sweeps = spent + own.sweeps
            self.monitor(progress := replace(own, sweeps=self.sweeps))
            if self._shortcut:
                self._shortcut.meanwhile(progress)

        solution = solve(self.analysis.engine, problem, x, settings, watch)
        self.sweeps = spent + solution.sweeps
        self.outcome.method, self.outcome.relaxation = solution.method, solution.relaxation
        # A trap that the sweeps have not yet filled shows in no figure of a transient set.
        self.outcome.needs_proof |= solution.doubtful or problem.suspect or not problem.closed
        return solution

    def _shortfall(self, solution: Solution | None) -> str:
        if solution is None:
            return f"all {self.settings.max_sweeps:,} sweeps were spent; raise --max-sweeps"
        earlier = self.sweeps - solution.sweeps
        before = f" The work before it took {counted(earlier, 'sweep')}." if earlier else ""
        return solution.note + before
