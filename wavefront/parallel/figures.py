"""Adding up the blocks' figures in block order, so that the bits do not depend on the ranks."""

from __future__ import annotations

import numpy as np

from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel


def totals(figures: Floats, row: Ints, sums: int) -> Floats:
    """Reduce ``figures[sweep, row[block]]`` over the blocks. After `sums` columns come maxima."""
    result = np.empty((figures.shape[0], figures.shape[2]))
    if result.size:
        _reduce(figures, row, sums, result)
    return result


@kernel
def _reduce(figures: Floats, row: Ints, sums: int, result: Floats) -> None:
    for sweep in range(result.shape[0]):
        for column in range(result.shape[1]):
            result[sweep, column] = figures[sweep, row[0], column]
        for block in range(1, row.size):
            for column in range(result.shape[1]):
                value = figures[sweep, row[block], column]
                if column < sums:
                    result[sweep, column] += value
                elif value > result[sweep, column] or value != value:
                    result[sweep, column] = value
