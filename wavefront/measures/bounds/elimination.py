"""Proposing the vector that levels a reward by subtraction-free elimination.

The solution of r + Q h = g is the reward less g until an *anchor* is reached. Near an anchor that
the chain keeps coming back to, h is small, and so is its rounding: this is what lets rare events be
bounded.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from wavefront.matrix.rates import Rates, sums
from wavefront.measures.bounds.region import Region
from wavefront.measures.elimination import DirectSolver
from wavefront.parallel.engine import Vector
from wavefront.solvers.direct import gth
from wavefront.util.arrays import Floats, Ints

_DEEP = 1e13  # jumps; an anchor that is further away leaves h too few digits
_MOST_WELLS = 16


def eliminations(region: Region, solver: DirectSolver) -> Iterator[Anchored]:
    """Yield levellers, each for a harder case than the last."""
    if region.start is not None:
        yield Anchored(region, solver, np.searchsorted(region.indices, [region.entrance]))
    anchors = _busiest(region, solver)
    yield (leveller := Anchored(region, solver, anchors))
    if region.parts is None:
        while len(anchors) < _MOST_WELLS and (well := leveller.deep_well()) is not None:
            anchors = np.append(anchors, well)
            leveller = Wells(region, solver, anchors)
        if len(anchors) > 1:
            yield leveller


class Anchored:
    """One anchor in each part, at which h is 0. Anchors are places in the region's indices."""

    improving = False

    def __init__(self, region: Region, solver: DirectSolver, anchors: Ints) -> None:
        self.region, self.solver, self.anchors = region, solver, anchors
        rates, leak = solver.part
        cut = np.isin(rates.column, anchors)
        self.rates = Rates(rates.size, rates.row[~cut], rates.column[~cut], rates.value[~cut])
        self.leak = leak + sums(rates.row[cut], rates.value[cut], rates.size)

    def propose(self, reward: Vector, reduction: float) -> list[Vector]:
        with np.errstate(all="ignore"):
            terms = self._solve(reward.get(self.region.indices))
        vectors = [reward.engine.vector() for _ in terms]
        for vector, term in zip(vectors, terms, strict=True):
            vector.set(self.region.indices, term)
        return vectors

    def deep_well(self) -> int | None:
        """Return the centre of the states that are very far from all anchors, if there are any."""
        fastest = (self.leak + sums(self.rates.row, self.rates.value, self.rates.size)).max()
        far = self._time > _DEEP / fastest
        far[self.anchors] = False
        if not far.any():
            return None
        with np.errstate(all="ignore"):
            time = gth.occupation(self.rates, self.leak, 1.0 * far, self.solver.plan)
        return int(np.argmax(time * far))

    def _solve(self, reward: Floats) -> list[Floats]:
        anchor = self.anchors[self.region.part_of]
        earned = self._until_anchor(reward - reward[anchor])
        h = earned - earned[anchor] / self._time[anchor] * self._time
        h[self.anchors] = 0
        return [h]

    @cached_property
    def _time(self) -> Floats:
        return self._until_anchor(np.ones(self.rates.size))

    def _until_anchor(self, reward: Floats) -> Floats:
        """From an anchor, this counts until the next visit to any."""
        with np.errstate(all="ignore"):
            return gth.expectation(self.rates, self.leak, reward, self.solver.plan)


class Wells(Anchored):
    """An anchor in each well of a single part. Between wells h differs too much for one double,
    so it is the sum of two vectors: the height of a state's well, and the rest."""

    def _solve(self, reward: Floats) -> list[Floats]:
        anchors, ends = self.anchors, self._ends
        earned = self._until_anchor(reward - reward[anchors[0]])

        # Excursions make a small chain on the anchors, of which the first has the height 0.
        moves = ends[:, anchors[1:]].T
        others, leak = Rates.from_dense(moves[:, 1:-1]), moves[:, 0] + moves[:, -1]
        gain, time = (gth.expectation(others, leak, x[anchors[1:]]) for x in (earned, self._time))
        first, onward = anchors[0], ends[1:-1, anchors[0]]
        rate = (earned[first] + sum(onward * gain)) / (self._time[first] + sum(onward * time))
        heights = np.concatenate([[0], gain - rate * time, [0]])

        nearest = ends.argmax(axis=0)
        nearest[anchors] = range(len(anchors))
        base = heights[nearest]
        rest = earned - rate * self._time + (ends * (heights[:, None] - base)).sum(axis=0)
        rest[anchors] = 0
        return [base, rest]

    @cached_property
    def _ends(self) -> Floats:
        """By anchor, and last for leaving: each state's chance that this is what comes next."""
        rates, leak = self.solver.part
        into = [sums(rates.row, rates.value * (rates.column == a), len(leak)) for a in self.anchors]
        return np.array([self._until_anchor(rate) for rate in (*into, leak)])


def _busiest(region: Region, solver: DirectSolver) -> Ints:
    """Return the state of each part in which the chain spends the most time."""
    with np.errstate(all="ignore"):
        if region.start is None:
            time = gth.stationary(solver.part[0], solver.plan, region.part_of)
        elif isinstance(region.start, Vector):
            time = solver.occupation(region.start.get(region.indices))
        else:
            time = solver.occupation(1.0 * (region.indices == region.start))
    order = np.lexsort((-time, region.part_of))
    return order[np.unique(region.part_of[order], return_index=True)[1]]
