"""The weights of uniformisation: how much the chain after k jumps counts at a given time."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from wavefront.measures.bounds.interval import EPSILON
from wavefront.util.arrays import Floats

_DEPTH = 705.0  # either tail that is left out has a mass below exp(-_DEPTH), or 1e-306
_OVERFLOW = 700.0  # the largest exponent that is evaluated


def window(mean: float) -> tuple[int, int]:
    """Return the first and the last count of any weight, by Chernoff's and Bernstein's bounds."""
    below = math.sqrt(2 * _DEPTH * mean)
    above = _DEPTH / 3 + math.sqrt(_DEPTH**2 / 9 + 2 * _DEPTH * mean)
    return max(0, int(mean - below) - 1), int(mean + above) + 2


def weight_error(jumps: int) -> float:
    """Bound the relative error of a sum by `Poisson` that is split at this count of jumps."""
    return 4 * EPSILON * (110 * math.sqrt(jumps) + 1500)


class Poisson:
    """The weights P(N = k) of a Poisson count N; or if `cumulative`, P(N > k).

    They are built outwards from the mode, as Fox and Glynn do, and only once the jumps come near
    it: until then closed forms serve, so a huge mean costs nothing.
    """

    def __init__(self, mean: float, cumulative: bool = False) -> None:
        self.mean, self.cumulative = mean, cumulative
        self.first, self.last = window(mean)

    def weights(self, start: int, end: int) -> Floats:
        """Return the weights of the counts from `start` up to, but not including, `end`."""
        weights = np.zeros(end - start)
        weights[: max(self.first - start, 0)] = self.cumulative
        low, high = max(start, self.first), min(end, self.last + 1)
        if low < high:
            weights[low - start : high - start] = self._table[low - self.first : high - self.first]
        return weights

    def enough(self, mass: float) -> int:
        """Return how many counts, from 0 on, hold all the weight but `mass`."""
        return self.first + int(np.count_nonzero(np.cumsum(self._table[::-1]) > mass))

    def beyond(self, jumps: int, growth: float = 0.0) -> tuple[float, float]:
        """Bracket the sum over k >= `jumps` of the weight times (1 + growth) ** (k - jumps)."""
        if not -1 < growth < math.inf:
            return 0.0, math.inf
        rate = math.log1p(growth)
        if jumps >= self.first:
            weights = self._table[jumps - self.first :]
            if rate * len(weights) > _OVERFLOW:
                return 0.0, math.inf
            if growth:
                weights = weights * np.exp(rate * np.arange(len(weights)))
            return (float(weights.sum()),) * 2

        # The generating function sums over all k. Those below `jumps` must not matter.
        exponent = self.mean * growth - jumps * rate
        whole = jumps <= window(self.mean * (1 + min(growth, 0)))[0]
        if exponent > _OVERFLOW or (not whole and not growth < 0):
            return 0.0, math.inf
        if not self.cumulative:
            return math.exp(exponent) if whole else 0.0, math.exp(exponent)
        total = math.expm1(exponent) / growth if growth else self.mean - jumps
        return max(total, 0.0), total if whole else -1 / growth

    @cached_property
    def _table(self) -> Floats:
        mode = int(self.mean)
        up = np.cumprod(self.mean / np.arange(mode + 1, self.last + 1))
        down = np.cumprod(np.arange(mode, self.first, -1) / self.mean)
        weights = np.concatenate([down[::-1], [1.0], up])
        weights /= weights.sum()
        return np.append(np.cumsum(weights[:0:-1])[::-1], 0) if self.cumulative else weights
