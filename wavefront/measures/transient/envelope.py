"""How one step changed a vector, from which all later steps can be bracketed.

A step applies a matrix with no negative entry and no row sum above 1. So the greatest value never
grows, nor does the greatest rise or fall, and the range of the ratio new / old never widens.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from wavefront.arrays import Floats, Ints
from wavefront.jit import kernel
from wavefront.matrix.layout import Layout
from wavefront.matrix.pointers import doubles
from wavefront.matrix.task import Blocks

NEGLIGIBLE = 1e-300  # what underflow may take from a value in one step


class Envelope(NamedTuple):
    """Each is the greatest over the states."""

    greatest: float  # of the old values
    rise: float  # of new - old
    fall: float
    growth: float  # of (new - old) / old, where the values are not negligible
    decay: float


@dataclass(frozen=True, eq=False)
class Compare:
    """Report the figures of an `Envelope`."""

    layout: Layout
    old: Blocks
    new: Blocks
    sums: ClassVar[int] = 0
    maxima: ClassVar[int] = len(Envelope._fields)

    def run(self, blocks: Ints, figures: Floats) -> None:
        _compare(blocks, self.layout.block_size, self.old.address, self.new.address, figures)


@kernel
def _compare(blocks: Ints, sizes: Ints, old_at: Ints, new_at: Ints, figures: Floats) -> None:
    for k in range(blocks.size):
        old, new = doubles(old_at[blocks[k]]), doubles(new_at[blocks[k]])
        greatest = rise = fall = 0.0
        growth = decay = -np.inf
        for i in range(sizes[blocks[k]]):
            change = new[i] - old[i]
            greatest, rise, fall = max(greatest, old[i]), max(rise, change), max(fall, -change)
            if old[i] + new[i] > NEGLIGIBLE:
                growth, decay = max(growth, change / old[i]), max(decay, -change / old[i])
        figures[k, 0], figures[k, 1], figures[k, 2] = greatest, rise, fall
        figures[k, 3], figures[k, 4] = growth, decay
