"""Choosing omega from the sweeps that are run anyway, by Varga's theory of p-cyclic matrices.

If a share f of the flow runs with the sweep, the mean cycle turns against it once in
p = 1 / (1 - f) jumps, and SOR diverges from omega = 1 / f on. The *push* says how far omega has
gone from 1 towards that limit. At the best push, the error shrinks by that very factor a sweep.
A real chain has cycles of many lengths, so the theory only proposes, and the figures decide.
"""

from __future__ import annotations

import math

from wavefront.solvers.driver.stopping import History

WINDOW = 6  # sweeps between looks
_BOLD, _STEP, _MOST = 0.6, 0.1, 0.95  # past a bold push it rises in steps
_RETREAT = 0.8
_LEAST = 0.2  # a push below this is not lowered but given up
_WORTHWHILE = 0.87  # a rise must promise to cut the sweeps to this share
_SURGE = 30  # this growth of the movement is not waited out
_UNSETTLED = 0.02  # with more movement a sweep, a rate says little


class QuickTuner:
    def __init__(self, history: History) -> None:
        self._history = history
        self._ceiling = _MOST
        self.push, self._share = 0.0, 0.5
        self._before = math.inf  # the movement when omega last changed

    def begin(self, share: float) -> None:
        """Take up this share f. The push is kept if it was found for much the same."""
        share = min(share, 0.999) if share > 0.5 else 0.5
        alike = abs(share - self._share) < 0.2 * (1 - share)
        self._share = share
        self._take(self.push if alike else 0.0)

    def resume(self, omega: float) -> None:
        """Start from an omega that was tuned on a like chain."""
        self._take(min(max((omega - 1) / (1 / self._share - 1), 0.0), self._ceiling))

    @property
    def omega(self) -> float:
        return self._omega(self.push)

    @property
    def window(self) -> float:
        """The sweeps that a change of omega needs to take effect."""
        return max(WINDOW, 2 / (1 - self.push))

    def surges(self) -> bool:
        """Whether over-relaxation is blowing the error up."""
        limit = min(_SURGE * self._before, max(1.0, 2 * self._before))
        return self.push > 0 and limit < self._history.movement < math.inf

    def retreat(self, factor: float = 0.5) -> None:
        self._ceiling = factor * self.push if self.push > _LEAST else 0.0
        self._take(self._ceiling)

    def look(self, early: bool, may_rise: bool) -> None:
        """Lower the push if the iterates swing, and raise it while one steady mode is left.

        `early` sweeps swing in any case, as the start is forgotten.
        """
        history, push = self._history, self.push
        rate = history.rate()
        swings = history.oscillates() or (rate >= 1 and not history.travels())
        if push and swings and rate > (1 + 2 * push) / 3:
            self.retreat(max(_RETREAT, 2 - 1 / push))
        elif may_rise and (early or not swings):
            best = self._best(self._plain_rate(push, min(max(rate, 0.01), 1)))
            most = self._ceiling if history.movement < _UNSETTLED else _BOLD + _STEP
            best = min(best, self._ceiling, most, max(_BOLD, push + _STEP))
            if 1 - best < _WORTHWHILE * (1 - push):
                self._take(best)

    def _take(self, push: float) -> None:
        self.push, self._before = push, self._history.movement

    def _omega(self, push: float) -> float:
        return 1 + push * (1 / self._share - 1)

    def _plain_rate(self, push: float, rate: float) -> float:
        """Return the Gauss-Seidel rate of the mode that shrinks at this rate under this push."""
        omega = self._omega(push)
        return float(rate * ((rate + omega - 1) / (omega * rate)) ** (1 / (1 - self._share)))

    def _best(self, plain_rate: float) -> float:
        low, high = 0.0, 1.0
        for _ in range(12):
            middle = (low + high) / 2
            too_far = self._plain_rate(middle, middle) > plain_rate
            low, high = (low, middle) if too_far else (middle, high)
        return low
