"""How one step changed a vector, from which all later steps can be bracketed.

A step applies a matrix with no negative entry and no row sum above 1. So the greatest value never
grows, nor does the greatest rise or fall, and the range of the ratio new / old never widens.
The last holds for a distribution too, to which the matrix is applied from the other side.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from wavefront.kernels.simd import WIDTH, lane_max, larger, load_below, splat, where
from wavefront.kernels.task import Blocks, Question
from wavefront.matrix.layout import Layout
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel
from wavefront.util.pointers import doubles

NEGLIGIBLE = 1e-300  # what underflow may take from a value in one step


class StepBounds(NamedTuple):
    """The greatest values and changes, over all states, in one step of uniformisation."""

    greatest: float  # of the old values
    rise: float  # of new - old
    fall: float
    growth: float  # of (new - old) / old, where the values are not negligible
    decay: float

    def growths(self, error: float) -> tuple[float, float]:
        """Bracket (new - old) / old in all later steps, given the relative error of this one."""
        growth = self.growth if self.growth > -np.inf else 0.0
        least = -min(max(self.decay, 0.0) + error, 1.0)
        return least, max(growth + error * (1 + abs(growth)), -0.999)


@dataclass(frozen=True, eq=False)
class Compare:
    """The task that compares the vectors before and after a step, and reports `StepBounds`."""

    layout: Layout
    old: Blocks
    new: Blocks
    sums: ClassVar[int] = 0
    maxima: ClassVar[int] = len(StepBounds._fields)

    @property
    def question(self) -> Question:
        return "compare", self.layout, self.old, self.new

    def run(self, blocks: Ints, figures: Floats) -> None:
        _compare(blocks, self.layout.block_size, self.old.address, self.new.address, figures)


@kernel
def _compare(blocks: Ints, sizes: Ints, old_at: Ints, new_at: Ints, figures: Floats) -> None:
    for k in range(blocks.size):
        old, new = doubles(old_at[blocks[k]]), doubles(new_at[blocks[k]])
        size, zero = sizes[blocks[k]], splat(0.0)
        greatest = rise = fall = zero
        growth = decay = splat(-np.inf)
        for i in range(0, size, WIDTH):
            before, after = load_below(old, i, size), load_below(new, i, size)
            change = after - before
            greatest = larger(before, greatest)
            rise, fall = larger(change, rise), larger(zero - change, fall)
            counts = larger(before + after - splat(NEGLIGIBLE), zero)
            ratio = where(counts, change) / where(counts, before)  # NaN is passed over
            growth, decay = larger(ratio, growth), larger(zero - ratio, decay)
        figures[k, 0], figures[k, 1] = lane_max(greatest), lane_max(rise)
        figures[k, 2], figures[k, 3] = lane_max(fall), lane_max(growth)
        figures[k, 4] = lane_max(decay)
