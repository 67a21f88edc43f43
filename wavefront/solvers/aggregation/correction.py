"""Aggregation and disaggregation: correct a vector from the solution of its lumped chains.

At the true solution each lumped chain is solved by the lumped vector, so the correction vanishes.
Elsewhere it sees slow modes that the sweeps barely move.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wavefront.kernels.sweep.tasks import Affine
from wavefront.parallel.engine import Vector
from wavefront.solvers.aggregation.lumps import Lumps, VariableLumps
from wavefront.solvers.aggregation.multilevel import FLOOR, balance, response
from wavefront.solvers.problem import Problem
from wavefront.solvers.stopping import EPSILON
from wavefront.util.arrays import Floats

TINY = 1e-240  # beside a total of 1, a smaller measure is blurred by the floor on masses
TRUSTED = 1e4  # no mass changes by more at once, so a poor early correction loses nothing
_KEPT = 1e-12  # of a mass, at least: a tail that has to fill again misleads the next lumping
_PARTITIONS = 3  # partitions that one correction may use
_SHARE = 0.2  # if their mismatch is this share of the worst


class CorrectionReport(NamedTuple):
    """What a correction found, and how far it moved the vector."""

    mismatch: float  # relative: the most that a partition would change a measure, or else x
    partition: str  # the name of that one
    change: float  # sum |delta|; if x was only examined, the most that one partition asks
    dot_changes: Floats  # by measure: about sum |weight delta|
    growing: bool = False  # see `Balance`
    split: bool = False
    bottleneck: float = 0.0  # see `ListedChain`; the narrowest among the variables and blocks
    reach: float = 0.0  # the logarithm of the greatest factor that the worst partition asks for
    noise: float = 0.0  # the relative error that rounding in the residual can cause


# Given the factor by which a mass may change. If that is 1, the vector is only examined.
Correction = Callable[[Vector, float], CorrectionReport]


class MassCorrection:
    """The correction of a vector of masses: it scales each lump, and subtracts nothing."""

    def __init__(self, problem: Problem, lumps: Lumps) -> None:
        self._problem, self._lumps = problem, lumps
        self._sources: list[Floats] = []

    def __call__(self, x: Vector, trust: float) -> CorrectionReport:
        problem, lumps = self._problem, self._lumps
        chains = lumps.chains(x)
        self._sources = self._sources or self._lumped_sources(x, [mass for _, mass in chains])
        found = [balance(*pair, fed) for pair, fed in zip(chains, self._sources, strict=True)]
        weighted = [lumps.weighted(x, measure) for measure in problem.measures]
        total = float(chains[0][1].sum())
        least = np.array(problem.scales or 0.0) + TINY * total

        mismatches, moves = [], []
        for k, (_, mass) in enumerate(chains):
            new = found[k].mass
            if problem.homogeneous:
                new *= total / new.sum()
            parts = np.array([sums[k] for sums in weighted]).reshape(-1, len(mass))
            moved = parts / mass * (new - mass)
            moves.append((float(np.abs(new - mass).sum()), np.abs(moved).sum(axis=1)))
            relative = np.abs(moved.sum(axis=1)) / (np.abs(parts.sum(axis=1)) + least)
            whole = moves[-1][0] / total if problem.whole or not weighted else 0.0
            mismatches.append(float(relative.max(initial=whole)))

        growing = np.array([each.growing for each in found])
        split = any(each.split and not lumps.exact(k) for k, each in enumerate(found))
        score = np.maximum(np.minimum(mismatches, 1), [change / total for change, _ in moves])
        score = np.maximum(score, growing)
        worst = int(np.argmax(np.maximum(mismatches, growing)))
        change, dot_changes = 0.0, np.zeros(len(weighted))
        if trust > 1 and np.isfinite(score).all():
            # Partitions may see the same error, so each fits the masses that the last one left.
            ranked = np.argsort(-score, kind="stable")[:_PARTITIONS]
            for turn, k in enumerate(ranked[score[ranked] >= _SHARE * score.max()]):
                mass = lumps.masses(x)[k] if turn else chains[k][1]
                new = np.maximum(found[k].mass, _KEPT * chains[k][1])
                lumps.rescale(x, k, self._trusted(mass, new, trust))
                change, dot_changes = change + moves[k][0], dot_changes + moves[k][1]
        else:
            change = max(change for change, _ in moves)
        examined = chains if trust == 1 and isinstance(lumps, VariableLumps) else []
        narrow = max((chain.bottleneck(mass) for chain, mass in examined), default=1.0)
        reach = float(np.log(np.max(found[worst].mass / chains[worst][1])))
        moved_by = float(np.max(mismatches)), lumps.name(worst), change, dot_changes
        return CorrectionReport(*moved_by, bool(growing.any()), split, narrow, reach)

    def _trusted(self, mass: Floats, new: Floats, trust: float) -> Floats:
        """Return the factors, kept near that of the median mass.

        In a tail that the sweeps have not yet shaped, the lumped chain may drift the wrong way,
        and a full correction would pour all mass there.
        """
        factor = np.maximum(new, FLOOR) / mass
        order = np.argsort(factor, kind="stable")
        below = np.cumsum(mass[order])
        median = factor[order[np.searchsorted(below, below[-1] / 2)]]
        factor = np.clip(factor / median, 1 / trust, trust)
        return factor * (below[-1] / (mass @ factor) if self._problem.homogeneous else median)

    def _lumped_sources(self, x: Vector, masses: list[Floats]) -> list[Floats]:
        system, sums = self._problem.system, [0 * mass for mass in masses]
        if system.constant is not None:
            sums = self._lumps.totals(x, system.constant)
        if isinstance(system.forcing, Vector):
            sums = [a + b for a, b in zip(sums, self._lumps.sums(system.forcing), strict=True)]
        return sums


class ResidualCorrection:
    """The correction of a vector with signs: it adds what cancels the worst lumped residual."""

    def __init__(self, problem: Problem, lumps: Lumps, x: Vector) -> None:
        self._problem, self._lumps = problem, lumps
        with self._weights(x) as weights:
            self._chains = lumps.chains(weights)
            self._weighted = [lumps.weighted(weights, field) for field in problem.measures]
            flows = lumps.weighted(weights, problem.system.diagonal)

        # Each jump rounds the residual, and the slowest partition counts the jumps of a mode.
        pairs = zip(self._chains, flows, strict=True)
        jumps = [mass @ response(chain, mass, flow) / mass.sum() for (chain, mass), flow in pairs]
        self._noise = float(EPSILON * max(jumps))

    def __call__(self, x: Vector, trust: float) -> CorrectionReport:
        problem, lumps = self._problem, self._lumps
        least = np.abs(x.dots(problem.measures)) + np.array(problem.scales or 0.0) + TINY
        total = x.norm1() + TINY
        with x.engine.allocate() as residual:
            x.engine.product(Affine(problem.system, x, residual))
            sums = lumps.sums(residual)

        moves, steps = [], []
        for k, (chain, mass) in enumerate(self._chains):
            c = response(chain, mass, sums[k])
            if problem.closed:
                c -= mass @ c / mass.sum()
            moved = np.array([sums[k] for sums in self._weighted]).reshape(-1, len(c)) * c
            change = float(mass @ np.abs(c))
            relative = np.abs(moved.sum(axis=1)) / least if len(moved) else np.array(change / total)
            moves.append((float(relative.max()), change, np.abs(moved).sum(axis=1)))
            steps.append(c)

        k = int(np.argmax([mismatch for mismatch, _, _ in moves]))
        mismatch, change, dot_changes = moves[k]
        if trust > 1 and 0 < mismatch < np.inf:
            with self._weights(x) as step:
                lumps.spread(step, k, steps[k])
                x.combine((1.0, x), (1.0, step))
        return CorrectionReport(mismatch, lumps.name(k), change, dot_changes, noise=self._noise)

    def _weights(self, x: Vector) -> Vector:
        weights = self._problem.weights
        return weights.copy() if weights else x.engine.vector(self._problem.system.active or 1.0)
