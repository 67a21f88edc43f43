"""The narrowest passage between the busy regions of a lumped chain."""

from __future__ import annotations

import numpy as np

from wavefront.solvers.aggregation.lumps import LumpedChain
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel

_BUSY = 1e-12  # of the greatest flow


def bottleneck(chain: LumpedChain) -> float:
    """Return by what factor the best link between two busy regions is less busy than they."""
    a, b, size = chain.rates.row, chain.rates.column, chain.rates.size
    flow = chain.rates.value * chain.mass[a]
    order, least = np.argsort(-flow, kind="stable"), _BUSY * float(flow.max(initial=0))
    return _narrowest(a[order], b[order], flow[order], least, np.arange(size), np.zeros(size))


@kernel
def _narrowest(a: Ints, b: Ints, flow: Floats, least: float, root: Ints, peak: Floats) -> float:
    """Join states along edges, given by falling flow, and return the narrowest join.

    That is the greatest factor by which the flow lies below one on each side, if those exceed
    `least`. `root` comes in as each state's own number, `peak` as 0.
    """
    narrowest = 1.0
    for k in range(flow.size):
        i, j = int(a[k]), int(b[k])
        while root[i] != i:
            root[i] = i = root[root[i]]
        while root[j] != j:
            root[j] = j = root[root[j]]
        if i != j:
            if min(peak[i], peak[j]) > least:
                narrowest = max(narrowest, min(peak[i], peak[j]) / flow[k])
            root[j], peak[i] = i, max(peak[i], peak[j], flow[k])
    return narrowest
