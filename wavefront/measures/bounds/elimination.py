"""The bias h of Poisson's equation, by subtraction-free elimination.

The solution of r + Q h = g is the reward less g until an *anchor* is reached. Near an anchor that
the chain keeps coming back to, h is small, and so is its rounding: this is what lets rare events be
bounded.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property

import numpy as np

from wavefront.matrix.ragged import add_up
from wavefront.matrix.rates import Rates
from wavefront.measures.analysis import start_masses
from wavefront.measures.bounds.region import Budget, Region
from wavefront.measures.elimination import DirectSolver
from wavefront.measures.stages import Stages
from wavefront.parallel.engine import Vector
from wavefront.solvers.direct import gth
from wavefront.util.arrays import Floats, Ints

_DEEP = 1e13  # jumps; an anchor that is further away leaves h too few digits
_MOST_ANCHORS = 16


def eliminations(region: Region, direct: DirectSolver) -> Iterator[EliminationSolver]:
    """Yield solvers for the bias, each for a harder case than the last."""
    if region.start is not None:
        yield EliminationSolver(region, direct, np.searchsorted(region.indices, [region.entrance]))
    anchors = _busiest(region, direct)
    yield (solver := EliminationSolver(region, direct, anchors))
    if region.parts is None:
        while len(anchors) < _MOST_ANCHORS and (state := solver.metastable_state()) is not None:
            anchors = np.append(anchors, state)
            solver = MetastableSolver(region, direct, anchors)
        if len(anchors) > 1:
            yield solver


class EliminationSolver:
    """A `BiasSolver` that fixes h at 0 in one anchor a part, given as a place in the region."""

    improving = False

    def __init__(self, region: Region, direct: DirectSolver, anchors: Ints) -> None:
        self.region, self.direct, self.anchors = region, direct, anchors
        rates, leak = direct.part
        cut = np.isin(rates.column, anchors)
        self.rates = Rates(rates.size, rates.row[~cut], rates.column[~cut], rates.value[~cut])
        self.leak = leak + add_up(rates.row[cut], rates.value[cut], rates.size)

    def propose(self, reward: Vector, reduction: float) -> list[Vector]:
        with np.errstate(all="ignore"):
            terms = self._solve(reward.get(self.region.indices))
        vectors = [reward.engine.vector() for _ in terms]
        for vector, term in zip(vectors, terms, strict=True):
            vector.set(self.region.indices, term)
        return vectors

    def metastable_state(self) -> int | None:
        """Return the centre of the states that are very far from all anchors, if there are any."""
        fastest = (self.leak + add_up(self.rates.row, self.rates.value, self.rates.size)).max()
        far = self._time > _DEEP / fastest
        far[self.anchors] = False
        if not far.any():
            return None
        with np.errstate(all="ignore"):
            time = gth.occupation(
                self.rates, self.leak, 1.0 * far, self.direct.plan, self.direct.watch
            )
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
            return gth.expectation(
                self.rates, self.leak, reward, self.direct.plan, self.direct.watch
            )


class MetastableSolver(EliminationSolver):
    """A `BiasSolver` with an anchor in each metastable set of states, within a single part.

    Between the sets h differs too much for one double, so it is the sum of two vectors: the bias of
    the nearest anchor, and the rest.
    """

    def _solve(self, reward: Floats) -> list[Floats]:
        anchors, ends = self.anchors, self._ends
        earned = self._until_anchor(reward - reward[anchors[0]])

        # Excursions make a small chain on the anchors, of which the first has the bias 0.
        moves = ends[:, anchors[1:]].T
        others, leak = Rates.from_dense(moves[:, 1:-1]), moves[:, 0] + moves[:, -1]
        gain, time = (gth.expectation(others, leak, x[anchors[1:]]) for x in (earned, self._time))
        first, onward = anchors[0], ends[1:-1, anchors[0]]
        rate = (earned[first] + sum(onward * gain)) / (self._time[first] + sum(onward * time))
        biases = np.concatenate([[0], gain - rate * time, [0]])

        nearest = ends.argmax(axis=0)
        nearest[anchors] = range(len(anchors))
        base = biases[nearest]
        rest = earned - rate * self._time + (ends * (biases[:, None] - base)).sum(axis=0)
        rest[anchors] = 0
        return [base, rest]

    @cached_property
    def _ends(self) -> Floats:
        """By anchor, and last for leaving: each state's chance that this is what comes next."""
        (rates, leak), size = self.direct.part, self.rates.size
        into = [add_up(rates.row, rates.value * (rates.column == a), size) for a in self.anchors]
        return np.array([self._until_anchor(rate) for rate in (*into, leak)])


class StagedSolver:
    """A `BiasSolver` for transient states in stages, which fixes h at 0 where they are entered."""

    improving = False

    def __init__(self, region: Region, stages: Stages, budget: Budget) -> None:
        self.region, self.stages, self.budget = region, stages, budget
        self._booked = 0

    def propose(self, reward: Vector, reduction: float) -> list[Vector]:
        engine, entrance = reward.engine, [self.region.entrance]
        with ExitStack() as unfinished, engine.vector(1.0) as given, engine.vector() as time:
            h = unfinished.enter_context(engine.vector())
            if not self._expectation(given, time):
                return []
            given.combine((1.0, reward), (-float(reward.get(entrance)[0]), given))
            if not self._expectation(given, h):
                return []
            with np.errstate(all="ignore"):
                gain = float(h.get(entrance)[0] / time.get(entrance)[0])
            h.combine((1.0, h), (-gain, time))
            unfinished.pop_all()
        return [h]

    def _expectation(self, reward: Vector, h: Vector) -> bool:
        due = math.ceil(self.stages.passes) + 1 - self._booked
        self._booked += due
        return self.budget.take(due) and self.stages.expectation(reward, h)


def _busiest(region: Region, direct: DirectSolver) -> Ints:
    """Return the state of each part in which the chain spends the most time."""
    with np.errstate(all="ignore"):
        if region.start is None:
            time = gth.stationary(direct.part[0], direct.plan, region.part_of, direct.watch)
        else:
            time = direct.occupation(start_masses(region.start, region.indices))
    order = np.lexsort((-time, region.part_of))
    return order[np.unique(region.part_of[order], return_index=True)[1]]
