"""The coarsest level, which is eliminated on the first rank."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wavefront.matrix.rates import Rates
from wavefront.solvers.direct import gth
from wavefront.util.arrays import Floats

FLOOR = 1e-280  # a state is lumped with at least this mass, so that no transition is lost
_THIN = 1e-260  # a lump with less mass owes its shape to the floor
_GROWTH = 1.5


class Warnings(NamedTuple):
    """Signs that the masses which a cycle found cannot yet be trusted."""

    growing: bool = False  # a local peak of mass, however slight, still has far to grow
    split: bool = False  # peaks are joined only through masses that underflow


def balanced(rates: Rates, leak: Floats, mass: Floats, source: Floats) -> tuple[Floats, Warnings]:
    """Solve x Q + source = 0. Without a leak, each closed class keeps its total of `mass`."""
    part = rates.components()
    if leak.any():
        new = gth.occupation(rates, leak, source)
    else:
        new = gth.stationary(rates, None, part) * np.bincount(part, mass)[part]
    a, b, peak = rates.row, rates.column, new > _THIN
    peak[a[new[b] > new[a]]] = peak[b[new[a] > new[b]]] = False
    growing, split = bool(np.any(peak & (new > _GROWTH * mass))), False
    if (thick := mass > _THIN).any() and not thick.all():
        peak &= thick
        split = len(np.unique(rates.components(thick)[peak])) > len(np.unique(part[peak]))
    return new, Warnings(growing, split)


class Inverse:
    """The solution of a small chain's linear equations, for any right side."""

    def __init__(self, rates: Rates, leak: Floats, restart: Floats | None) -> None:
        """With `restart`, what leaks comes back by that distribution."""
        dense = np.zeros((rates.size, rates.size))
        np.add.at(dense, (rates.row, rates.column), rates.value)
        self._restart, self._stationary = restart, np.zeros(rates.size)
        if restart is None and leak.any():
            closed = np.pad(np.column_stack([dense, leak]), ((0, 1), (0, 0)))
            self._times = _times_until(closed, rates.size)[:-1, :-1]
            return
        if restart is not None:
            dense += leak[:, None] * restart
        self._stationary = gth.stationary(Rates.from_dense(dense))
        self._times = _times_until(dense, int(np.argmax(self._stationary)))

    def bias(self, reward: Floats) -> tuple[Floats, float]:
        """Return the h and the g of r + Q h = g, such that h is 0 at the restart."""
        gain = float((self._stationary * reward).sum())
        h = (self._times * (reward - gain)).sum(axis=1)
        return h - (h * self._restart).sum(), gain

    def response(self, source: Floats) -> Floats:
        """Return the x of x Q + source = 0. In a closed chain it adds up to 0."""
        x = (self._times.T * (source - source.sum() * self._stationary)).sum(axis=1)
        return x - x.sum() * self._stationary


def _times_until(rates: Floats, anchor: int) -> Floats:
    """Return, from each state, the mean time in each state before `anchor` is reached.

    This is Gauss-Jordan elimination with each pivot summed afresh, so nothing is subtracted.
    """
    size = len(rates)
    table = np.hstack([rates, np.eye(size)])
    table[anchor] = 0
    for k in range(size):
        if k != anchor:
            table[k, k] = 0
            table[k] /= table[k, :size].sum()
            into, table[:, k] = table[:, k].copy(), 0
            table += into[:, None] * table[k]
    return table[:, size:]
