"""A multilevel cycle for Poisson's equation r + Q h = g, on an explicit irreducible chain.

The levels are those of `multilevel`: lumps of strongly coupled states, weighted by their stationary
masses. A lump's reward is the mean over its states, and they all take its h. The cycle is linear in
r, so GMRES can accelerate it, and the masses need only be right within each lump.
"""

from __future__ import annotations

import numpy as np

from wavefront.matrix.ragged import add_up
from wavefront.solvers.aggregation import chain_kernels
from wavefront.solvers.aggregation.chain import ListedChain
from wavefront.solvers.direct import gth
from wavefront.util.arrays import Floats

COARSEST = 120  # states; such a level is eliminated
_PASSES = 3  # over a level's transitions in one visit


class Level:
    """One level of the cycle: a chain with masses that sum to 1, and the coarser levels below."""

    def __init__(self, chain: ListedChain, mass: Floats, depth: int = 0) -> None:
        self._chain, self._mass = chain, mass
        self._coarser: Level | None = None
        self.work = 0  # the transitions that a cycle passes over
        if chain.size <= COARSEST:
            self._mass = gth.stationary(chain.rates())
            self._times = _times_until(chain, int(np.argmax(self._mass)))
            return
        self._lump, total, coarse = chain.coarser(mass)
        self._share = mass / total[self._lump]
        self._coarser = Level(coarse, total, depth + 1)
        # A W-cycle, where a second visit costs less than this level does.
        cheap = self._coarser.work and 2 * len(coarse.rate) < len(chain.rate)
        self._visits = 2 if cheap and depth else 1
        self.work = _PASSES * len(chain.rate) + self._visits * self._coarser.work

    def cycle(self, reward: Floats) -> Floats:
        """Return an h that makes r + Q h nearly constant. `reward` becomes that, less its mean."""
        self._centre(reward)
        if self._coarser is None:
            return (self._times * reward).sum(axis=1)
        h, exit_rate = np.zeros(len(reward)), self._chain.exit_rate
        chain_kernels.relax_bias(self._chain.entries, exit_rate, reward, h, False)
        lumped = add_up(self._lump, self._share * reward, self._coarser._chain.size)
        step = self._coarser.cycle(lumped)
        for _ in range(1, self._visits):
            step += self._coarser.cycle(lumped)
        step = step[self._lump]
        chain_kernels.add_drift(self._chain.entries, step, reward)
        h += step
        self._centre(reward)
        chain_kernels.relax_bias(self._chain.entries, exit_rate, reward, h, True)
        return h

    def _centre(self, reward: Floats) -> None:
        reward -= (self._mass * reward).sum()


def _times_until(chain: ListedChain, anchor: int) -> Floats:
    """Return, from each state, the mean time in each state before `anchor` is reached.

    This is Gauss-Jordan elimination with each pivot summed afresh, so nothing is subtracted.
    """
    rates, size = chain.rates(), chain.size
    table = np.hstack([np.zeros((size, size)), np.eye(size)])
    np.add.at(table, (rates.row, rates.column), rates.value)
    table[anchor] = 0
    for k in range(size):
        if k != anchor:
            table[k, k] = 0
            table[k] /= table[k, :size].sum()
            into, table[:, k] = table[:, k].copy(), 0
            table += into[:, None] * table[k]
    return table[:, size:]
