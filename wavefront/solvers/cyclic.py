"""What Varga's theory of p-cyclic matrices predicts for SOR on a chain.

If a share f of the flow runs with the sweep, the mean cycle turns against it once in
p = 1 / (1 - f) jumps. SOR then diverges from omega = 1 / f on. A *push* says how far omega has gone
from 1 towards that limit. At the best push, the error shrinks by that very factor in each sweep.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Cycles:
    share: float  # f, at least a half and below 1

    @property
    def length(self) -> float:
        return 1 / (1 - self.share)

    def omega(self, push: float) -> float:
        return 1 + push * (1 / self.share - 1)

    def plain_rate(self, push: float, rate: float) -> float:
        """Return the Gauss-Seidel rate of the mode that shrinks at this rate under this push."""
        omega = self.omega(push)
        return float(rate * ((rate + omega - 1) / (omega * rate)) ** self.length)

    def best_push(self, plain_rate: float) -> float:
        low, high = 0.0, 1.0
        for _ in range(12):
            middle = (low + high) / 2
            too_far = self.plain_rate(middle, middle) > plain_rate
            low, high = (low, middle) if too_far else (middle, high)
        return low
