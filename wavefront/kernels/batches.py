"""Grouping a block's tiles into *batches* that are solved together, one in each vector lane.

The tiles of a batch have one core and do not touch each other. Tiles that touch keep their order,
so the batches give the result of index order and, read backwards, that of its reverse.
"""

from __future__ import annotations

import numpy as np

from wavefront.kernels.simd import WIDTH
from wavefront.matrix.ragged import group
from wavefront.util.arrays import Ints
from wavefront.util.jit import kernel

LARGEST = 1024  # states a tile; the scratch space of larger ones would leave the L2 cache
_LEAST = 4  # fewer tiles do not repay the transposing
_WINDOW = 256  # tiles to look ahead; more would scatter the accesses to memory


def batched(start: Ints, core: Ints, size: Ints, a: Ints, b: Ints) -> tuple[Ints, Ints]:
    """Group tiles that can be solved at once. Return their order, and each group's start.

    Block k has the tiles ``start[k]:start[k + 1]``. Tile a[j] touches tile b[j].
    """
    tiles = len(core)
    later_start, pairs = group(np.minimum(a, b), tiles)
    later = np.maximum(a, b)[pairs]
    waiting = np.bincount(later, minlength=tiles)
    order, batch_start = np.empty(tiles, np.int64), np.zeros(tiles + 1, np.int64)
    count = np.zeros(core.max() + 1, np.int64)
    batches = _batch(start, core, size, later_start, later, waiting, count, order, batch_start)
    return order, batch_start[: batches + 1]


@kernel
def _batch(
    start: Ints,
    core: Ints,
    size: Ints,
    later_start: Ints,
    later: Ints,
    waiting: Ints,  # by tile: its unfinished earlier neighbours; -1 once it is done
    count: Ints,
    order: Ints,
    batch_start: Ints,
) -> int:
    batches = done = 0
    for block in range(start.size - 1):
        low = start[block]
        while low < start[block + 1]:
            # Take the core with the most tiles ready.
            best, most, end = core[low], 0, low
            while end < min(low + _WINDOW, start[block + 1]) and most < WIDTH:
                if waiting[end] == 0 and size[end] <= LARGEST:
                    count[core[end]] += 1
                    if count[core[end]] > most:
                        best, most = core[end], count[core[end]]
                end += 1
            first = done
            for tile in range(low, end):
                count[core[tile]] = 0
                if waiting[tile] == 0 and (core[tile] == best if most >= _LEAST else tile == low):
                    order[done] = tile
                    done += 1
            for k in range(first, done):
                waiting[order[k]] = -1
                for j in range(later_start[order[k]], later_start[order[k] + 1]):
                    waiting[later[j]] -= 1
            batches += 1
            batch_start[batches] = done
            while low < start[block + 1] and waiting[low] < 0:
                low += 1
    return batches
