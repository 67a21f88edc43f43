"""Choosing between uniformisation and squaring, by their work; and warning of a long wait."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence

from wavefront.measures.analysis import Subchain
from wavefront.measures.transient.problem import Curve, Distribution, Point
from wavefront.measures.transient.squaring import MOST_STATES, Squaring
from wavefront.measures.transient.uniformisation import Uniformisation
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor
from wavefront.util.units import duration

# Seconds on a typical core. They are constants, since no choice may depend on the clock.
_MULTIPLY_ADD, _SET_UP = 1e-10, 0.01
_LONG = 300.0


class TransientSolver:
    """The cheaper of uniformisation and squaring, for times up to `longest`."""

    def __init__(
        self, chain: Subchain, longest: float, settings: Settings, monitor: Monitor
    ) -> None:
        self.chain, self.longest = chain, longest
        self.stepping = stepping = Uniformisation(chain, longest, settings, monitor)
        self.step_seconds = stepping.step_seconds
        precise = stepping.rounding(min(stepping.steps, 1e30)) < settings.tol / 4

        self.squaring: Squaring | None = None
        self.squaring_steps = math.inf  # its cost, in steps
        if chain.states.size <= MOST_STATES and settings.method in ("auto", "direct"):
            squaring = Squaring(chain, longest, settings, monitor)
            self.squaring_steps = (_SET_UP + _MULTIPLY_ADD * squaring.work) / self.step_seconds
            if self.squaring_steps < stepping.steps or not precise or settings.method == "direct":
                self.squaring = squaring
        self.try_first = settings.method == "auto" and self.squaring_steps * self.step_seconds > 0.5

        # The number of steps is known beforehand, so the default limit, which is there to end
        # iterations that lead nowhere, applies only if the last step could not meet the tolerance.
        default = settings.max_sweeps == Settings().max_sweeps
        self.allowed = math.inf if default else settings.max_sweeps
        self.limit = self.allowed if precise else settings.max_sweeps

    def trace(self, curve: Curve) -> list[Point]:
        """Return the curve's range at each of its times."""
        if self.squaring is None:
            self._warn()
            return self.stepping.trace(curve, self.limit)
        if self.try_first:  # the steps may end early
            points = self.stepping.trace(curve, int(min(self.squaring_steps / 4, self.limit)))
            if all(point.range.relative_width <= self.stepping.settings.tol for point in points):
                return points
        return self.squaring.trace(curve)

    def distributions(self, times: Sequence[float], missing: float) -> Iterator[Distribution]:
        """Yield the distribution at each ascending time; each may miss the mass `missing` more."""
        if self.squaring:
            return self.squaring.distributions(times)
        self._warn()
        return self.stepping.distributions(times, missing, self.limit)

    def _warn(self) -> None:
        steps = self.stepping.steps
        if min(steps, self.allowed) * self.step_seconds < _LONG:
            return
        outlook = "It ends sooner only if the chain provably settles"
        if self.limit < steps:
            outlook += f"; if not within {self.limit:,} steps, it is given up"
        logging.getLogger("wavefront").warning(
            f"Reaching time {self.longest:g} at exit rates up to {self.chain.fastest:.3g} takes "
            f"{steps:.2g} steps of uniformisation: about {duration(steps * self.step_seconds)} on "
            f"one core. {outlook}. A stiff chain is quicker with a shorter time or without its "
            "fastest transitions."
        )
