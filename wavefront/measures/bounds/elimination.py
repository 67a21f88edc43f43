"""Proposing the vector that levels a reward by subtraction-free elimination."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wavefront.arrays import Floats, Ints
from wavefront.measures.bounds.region import Region
from wavefront.parallel.vector import Vector
from wavefront.solvers import direct
from wavefront.solvers.explicit import Rates, find, restrict, sums


@dataclass(frozen=True, eq=False)
class Listing:
    """A region's transitions, and an order in which to eliminate its states."""

    region: Region
    rates: Rates
    leak: Floats
    plan: direct.Plan

    @staticmethod
    def of(region: Region, work: float) -> Listing | None:
        """Return None if elimination would take more than `work`."""
        space = region.analysis.space
        if space.transitions * region.states.size > direct.MAX_TRANSITIONS * space.layout.states:
            return None
        rates, leak = restrict(space.rates, region.indices)
        plan = direct.plan(rates, work)
        return Listing(region, rates, leak, plan) if plan else None

    def busiest(self) -> Ints:
        """Return the state of each part in which the chain spends the most time."""
        region = self.region
        with np.errstate(all="ignore"):
            if region.start is None:
                time = direct.stationary(self.rates, self.plan, region.part_of)
            elif isinstance(region.start, Vector):
                source = region.start.get(region.indices)
                time = direct.occupation(self.rates, self.leak, source, self.plan)
            else:
                source = (region.indices == region.start).astype(float)
                time = direct.occupation(self.rates, self.leak, source, self.plan)
        order = np.lexsort((-time, region.part_of))
        return region.indices[order[np.unique(region.part_of[order], return_index=True)[1]]]


class Elimination:
    """Solves r + Q h = g in each part, for the h that is 0 at the part's anchor.

    h is the reward less g until the anchor is reached. Near an anchor that the chain keeps coming
    back to, h is then small, and so is its rounding: this is what lets rare events be bounded.
    """

    improving = False

    def __init__(self, listing: Listing, anchors: Ints) -> None:
        self.region, self.plan = listing.region, listing.plan
        self.anchors = find(self.region.indices, anchors)
        rates = listing.rates
        cut = np.isin(rates.column, self.anchors)
        self.rates = Rates(rates.size, rates.row[~cut], rates.column[~cut], rates.value[~cut])
        self.leak = listing.leak + sums(rates.row[cut], rates.value[cut], rates.size)

    def propose(self, reward: Vector, reduction: float) -> Vector | None:
        region, anchor = self.region, self.anchors[self.region.part_of]
        values = reward.get(region.indices)
        with np.errstate(all="ignore"):
            earned = self._until_anchor(values - values[anchor])
            h = earned - earned[anchor] / self._time[anchor] * self._time
        h[self.anchors] = 0
        vector = reward.engine.vector()
        vector.set(region.indices, h)
        return vector

    @cached_property
    def _time(self) -> Floats:
        return self._until_anchor(np.ones(self.rates.size))

    def _until_anchor(self, reward: Floats) -> Floats:
        return direct.expectation(self.rates, self.leak, reward, self.plan)
