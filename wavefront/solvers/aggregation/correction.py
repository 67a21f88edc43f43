"""Aggregation and disaggregation: correct a vector from the solution of its lumped chains.

At the true solution each lumped chain is solved by the lumped vector, so the correction vanishes.
Elsewhere it sees slow modes that the sweeps barely move.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wavefront.parallel.engine import Vector
from wavefront.solvers.aggregation.bottleneck import bottleneck
from wavefront.solvers.aggregation.lumps import VariableLumps
from wavefront.solvers.multilevel.coarsest import FLOOR, balanced
from wavefront.solvers.problem import Problem
from wavefront.util.arrays import Floats

TINY = 1e-240  # beside a total of 1, a smaller measure is blurred by the floor on masses
_KEPT = 1e-12  # of a mass, at least: a tail that has to fill again misleads the next lumping
_PARTITIONS = 3  # partitions that one correction may use
_SHARE = 0.2  # if their mismatch is this share of the worst


class CorrectionReport(NamedTuple):
    """What a correction found, and how far it moved the vector."""

    mismatch: float  # relative: the most that a partition would change a measure, or else x
    partition: str  # the name of that one
    change: float  # sum |delta|; if x was only examined, the most that one partition asks
    dot_changes: Floats  # by measure: about sum |weight delta|
    growing: bool = False  # see `coarsest.Warnings`
    split: bool = False
    bottleneck: float = 0.0  # the narrowest among the variables and blocks
    reach: float = 0.0  # the logarithm of the greatest factor that the worst partition asks for


class MassCorrection:
    """The correction of a vector of masses: it scales each lump, and subtracts nothing."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._lumps = problem, VariableLumps(problem)
        self._sources: list[Floats] = []

    def __call__(self, x: Vector, apply: bool) -> CorrectionReport:
        problem, lumps = self._problem, self._lumps
        chains = lumps.chains(x)
        self._sources = self._sources or self._lumped_sources(x, [chain.mass for chain in chains])
        found = [balanced(*chain, fed) for chain, fed in zip(chains, self._sources, strict=True)]
        weighted = [lumps.weighted(x, measure) for measure in problem.measures]
        total = float(chains[0].mass.sum())
        least = np.array(problem.scales or 0.0) + TINY * total

        mismatches, moves = [], []
        for k, (_, _, mass) in enumerate(chains):
            new = found[k][0]
            if problem.homogeneous:
                new *= total / new.sum()
            parts = np.array([sums[k] for sums in weighted]).reshape(-1, len(mass))
            moved = parts / mass * (new - mass)
            moves.append((float(np.abs(new - mass).sum()), np.abs(moved).sum(axis=1)))
            relative = np.abs(moved.sum(axis=1)) / (np.abs(parts.sum(axis=1)) + least)
            whole = moves[-1][0] / total if problem.whole or not weighted else 0.0
            mismatches.append(float(relative.max(initial=whole)))

        growing = np.array([each.growing for _, each in found])
        split = any(each.split and not lumps.exact(k) for k, (_, each) in enumerate(found))
        score = np.maximum(np.minimum(mismatches, 1), [change / total for change, _ in moves])
        score = np.maximum(score, growing)
        worst = int(np.argmax(np.maximum(mismatches, growing)))
        change, dot_changes = 0.0, np.zeros(len(weighted))
        if apply and np.isfinite(score).all():
            # Partitions may see the same error, so each fits the masses that the last one left.
            ranked = np.argsort(-score, kind="stable")[:_PARTITIONS]
            for turn, k in enumerate(ranked[score[ranked] >= _SHARE * score.max()]):
                mass = lumps.masses(x)[k] if turn else chains[k].mass
                new = np.maximum(found[k][0], _KEPT * chains[k].mass)
                lumps.rescale(x, k, self._factors(mass, new))
                change, dot_changes = change + moves[k][0], dot_changes + moves[k][1]
        else:
            change = max(change for change, _ in moves)
        narrow = 1.0 if apply else max(map(bottleneck, chains))
        reach = float(np.log(np.max(found[worst][0] / chains[worst].mass)))
        moved_by = float(np.max(mismatches)), lumps.name(worst), change, dot_changes
        return CorrectionReport(*moved_by, bool(growing.any()), split, narrow, reach)

    def _factors(self, mass: Floats, new: Floats) -> Floats:
        """Return the factors that lead to the new masses. A closed chain keeps its total."""
        factor = np.maximum(new, FLOOR) / mass
        return factor * (mass.sum() / (mass @ factor)) if self._problem.homogeneous else factor

    def _lumped_sources(self, x: Vector, masses: list[Floats]) -> list[Floats]:
        system, sums = self._problem.system, [0 * mass for mass in masses]
        if system.constant is not None:
            sums = self._lumps.totals(x, system.constant)
        if isinstance(system.forcing, Vector):
            sums = [a + b for a, b in zip(sums, self._lumps.sums(system.forcing), strict=True)]
        return sums
