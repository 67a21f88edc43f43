"""Choosing omega from the sweeps that are run anyway, by Varga's theory of p-cyclic matrices.

If a share f of the flow runs with the sweep, the mean cycle turns against it once in
p = 1 / (1 - f) jumps, and SOR diverges from omega = 1 / f on. The *fraction* says how far omega has
gone from 1 towards that limit. At the best fraction, the error shrinks by that very factor a sweep.
A real chain has cycles of many lengths, so the theory only proposes, and the figures decide.
"""

from __future__ import annotations

import math

from wavefront.solvers.stopping import History

WINDOW = 6  # sweeps between looks
_BOLD, _STEP, _MOST = 0.6, 0.1, 0.95  # past a bold fraction it rises in steps
_RETREAT = 0.8
_LEAST = 0.2  # a fraction below this is not lowered but given up
_WORTHWHILE = 0.87  # a rise must promise to cut the sweeps to this share
_SURGE = 30  # this growth of the movement is not waited out
_UNSETTLED = 0.02  # with more movement a sweep, a rate says little


class VargaTuner:
    """The choice of omega under `auto`, which needs no trial sweeps and no saved vector."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._ceiling = _MOST
        self.fraction, self._share = 0.0, 0.5
        self._before = math.inf  # the movement when omega last changed

    def begin(self, share: float) -> None:
        """Take up this share f. The fraction is kept if it was found for much the same."""
        share = min(share, 0.999) if share > 0.5 else 0.5
        alike = abs(share - self._share) < 0.2 * (1 - share)
        self._share = share
        self._take(self.fraction if alike else 0.0)

    def resume(self, omega: float) -> None:
        """Start from an omega that was tuned on a like chain."""
        self._take(min(max((omega - 1) / (1 / self._share - 1), 0.0), self._ceiling))

    @property
    def omega(self) -> float:
        return self._omega(self.fraction)

    @property
    def window(self) -> float:
        """The sweeps that a change of omega needs to take effect."""
        return max(WINDOW, 2 / (1 - self.fraction))

    def surges(self) -> bool:
        """Whether over-relaxation is blowing the error up."""
        limit = min(_SURGE * self._before, max(1.0, 2 * self._before))
        return self.fraction > 0 and limit < self._history.movement < math.inf

    def retreat(self, factor: float = 0.5) -> None:
        """Lower the fraction by this factor, for good."""
        self._ceiling = factor * self.fraction if self.fraction > _LEAST else 0.0
        self._take(self._ceiling)

    def look(self, early: bool, may_rise: bool) -> None:
        """Lower the fraction if the iterates swing, and raise it while one steady mode is left.

        `early` sweeps swing in any case, as the start is forgotten.
        """
        history, fraction = self._history, self.fraction
        rate = history.rate()
        swings = history.oscillates() or (rate >= 1 and not history.travels())
        if fraction and swings and rate > (1 + 2 * fraction) / 3:
            self.retreat(max(_RETREAT, 2 - 1 / fraction))
        elif may_rise and (early or not swings):
            best = self._best(self._plain_rate(fraction, min(max(rate, 0.01), 1)))
            most = self._ceiling if history.movement < _UNSETTLED else _BOLD + _STEP
            best = min(best, self._ceiling, most, max(_BOLD, fraction + _STEP))
            if 1 - best < _WORTHWHILE * (1 - fraction):
                self._take(best)

    def _take(self, fraction: float) -> None:
        self.fraction, self._before = fraction, self._history.movement

    def _omega(self, fraction: float) -> float:
        return 1 + fraction * (1 / self._share - 1)

    def _plain_rate(self, fraction: float, rate: float) -> float:
        """Return the Gauss-Seidel rate of the mode that shrinks at this rate at this fraction."""
        omega = self._omega(fraction)
        return float(rate * ((rate + omega - 1) / (omega * rate)) ** (1 / (1 - self._share)))

    def _best(self, plain_rate: float) -> float:
        low, high = 0.0, 1.0
        for _ in range(12):
            middle = (low + high) / 2
            too_far = self._plain_rate(middle, middle) > plain_rate
            low, high = (low, middle) if too_far else (middle, high)
        return low
