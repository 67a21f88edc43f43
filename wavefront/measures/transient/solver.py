"""Choosing among uniformisation, squaring, Chebyshev's series and the Krylov method."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from wavefront.errors import TooLargeError
from wavefront.measures.analysis import Subchain
from wavefront.measures.bounds.interval import Interval
from wavefront.measures.transient.chebyshev import Chebyshev, expected_steps
from wavefront.measures.transient.krylov import choice
from wavefront.measures.transient.krylov.effort import Effort, GivenUp
from wavefront.measures.transient.problem import Curve, Distribution, Point
from wavefront.measures.transient.pruning import LOSS_VECTORS, PILOT_VECTORS, likely_states, pruned
from wavefront.measures.transient.squaring import MOST_STATES, Squaring
from wavefront.measures.transient.uniformisation import Uniformisation
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor
from wavefront.util.arrays import Ints
from wavefront.util.units import duration

# Seconds on a typical core. They are constants, since no choice may depend on the clock.
_MULTIPLY_ADD, _SET_UP = 1e-10, 0.01
_LONG = 300.0
_SERIES_GAIN, _SERIES_SECONDS = 2.5, 0.05  # over a method that is sure to end; the least to spend
_RARE = 3  # times its usual work, which the Krylov method takes for a far tail
PRUNING_SECONDS, _PRUNING_STEPS = 0.3, 400  # less work would not repay listing the likely states
_FIRST_STEPS, _PILOT_SWEEPS, _LOSS_SWEEPS = 16, 200, 2000  # before it; the most for its parts
# By try: the tolerance over the expected loss, whose bound is some 20 times too high.
_LOSS_MARGINS = 200, 4e4
_PATIENCE = 64  # steps, before it is judged whether the chain is settling


class TransientSolver:
    """The cheapest method for times up to `longest`, and another if that one gives up."""

    def __init__(
        self,
        chain: Subchain,
        longest: float,
        settings: Settings,
        monitor: Monitor,
        step_share: float = 0.0,
    ) -> None:
        """A step counts as at least `step_share` of a sweep."""
        self.chain, self.longest, self.settings, self.monitor = chain, longest, settings, monitor
        self.stepping = stepping = Uniformisation(chain, longest, settings, monitor)
        least = step_share * choice.sweep_seconds(chain)
        self.step_seconds = max(stepping.step_seconds, least)
        self._shared_step_seconds = max(stepping.shared_step_seconds, least)
        self._precise = precise = stepping.rounding(min(stepping.steps, 1e30)) < settings.tol / 4

        self.squaring: Squaring | None = None
        self.squaring_steps = math.inf  # its cost, in steps
        squared = ("auto", "direct", "krylov") if settings.certify else ("auto", "direct")
        if chain.states.size <= MOST_STATES and settings.method in squared:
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

        rival = min(self.squaring_steps, stepping.steps if precise else math.inf)
        self.krylov = choice.chosen(chain, longest, rival * self.step_seconds, settings, monitor)
        self.only_krylov = self.krylov is not None and settings.method == "krylov"
        self._tried = 0  # steps that did not settle everything, if `krylov` does not count them

        self.series_steps = 0.0  # that Chebyshev's series may take
        if settings.method == "auto" and not settings.certify and precise:
            seconds = rival * self.step_seconds / _SERIES_GAIN
            if self.krylov:
                seconds = min(seconds, choice.expected_seconds(chain, longest))
            steps = min(seconds / self._shared_step_seconds, self.allowed)
            if seconds > _SERIES_SECONDS and expected_steps(stepping.ticks) < steps:
                self.series_steps = steps

    @property
    def _expected_seconds(self) -> float:
        seconds = [min(self.stepping.steps, self.squaring_steps) * self.step_seconds]
        if self.krylov:
            seconds.append(choice.expected_seconds(self.chain, self.longest))
        if self.series_steps:
            seconds.append(self._series_seconds)
        return min(seconds)

    @property
    def _series_seconds(self) -> float:
        return expected_steps(self.stepping.ticks) * self._shared_step_seconds

    def one_pass_beats(self, curves: int) -> bool:
        """Tell whether a whole pass of uniformisation is allowed, and beats so many rare events."""
        steps = self.stepping.steps
        if self.settings.method in ("krylov", "direct") or not self._precise:
            return False
        seconds = self.squaring_steps * self.step_seconds
        if self.krylov:
            seconds = min(seconds, _RARE * choice.break_even(self.chain, self.longest))
        return 2 * steps < self.allowed and steps * self.step_seconds < curves * seconds

    def trace(self, curve: Curve) -> list[Point]:
        """Return the curve's range at each of its times."""
        return self._traced(curve, self._on_likely_states(curve) if self._prunes(curve) else {})

    def _traced(self, curve: Curve, settled: dict[float, Point]) -> list[Point]:
        for method in (self._settling, self._by_series, self._by_krylov, self._by_steps):
            if times := [time for time in curve.times if time not in settled]:
                for time, point in zip(times, method(replace(curve, times=times)), strict=False):
                    final = method == self._by_steps or self.only_krylov
                    if final or point.settled(self.settings.tol):
                        settled[time] = point
        return [settled[time] for time in curve.times]

    def distributions(self, times: Sequence[float], missing: float) -> Iterator[Distribution]:
        """Yield the distribution at each ascending time, after `krylov` has had its turn.

        Each may miss the mass `missing` more than the last.
        """
        found: Iterator[Distribution]
        if self.only_krylov:
            vector = self.chain.analysis.engine.vector
            found = (Distribution(vector(), 0.0, 1.0, "krylov", 0, True) for _ in times)
        elif self.squaring:
            found = self.squaring.distributions(times)
        else:
            self._warn()
            found = self.stepping.distributions(times, missing, self._steps_left)
        return (each._replace(steps=self._before + each.steps, note=self._note) for each in found)

    def _prunes(self, curve: Curve) -> bool:
        worth = self._expected_seconds > PRUNING_SECONDS and self.stepping.steps > _PRUNING_STEPS
        settings = self.settings
        return worth and settings.method == "auto" and not (settings.certify or curve.shift)

    def _on_likely_states(self, curve: Curve) -> dict[float, Point]:
        """Return the points that can do without the unlikely states, if those are most."""
        tol = self.settings.tol / 2 if curve.start else self.settings.tol  # which has an error too
        # Some chains settle sooner than their likely states are found.
        steps = math.ceil(min(_PILOT_SWEEPS, self.allowed / 8))
        points = self.stepping.trace(curve, steps, _FIRST_STEPS)
        self._count(points[-1].steps)
        settled = {t: p for t, p in zip(curve.times, points, strict=True) if p.settled(tol)}
        short = dict.fromkeys((time for time in curve.times if time not in settled), 0.0)
        with suppress(GivenUp, TooLargeError):
            for margin in _LOSS_MARGINS:
                if not short:
                    break
                curve = replace(curve, times=[*short])
                with self._effort(_PILOT_SWEEPS, PILOT_VECTORS) as effort:
                    indices = likely_states(curve, tol / margin, min(short.values()), effort)
                if indices is None:
                    break
                (points, lost), short = self._within(curve, indices), {}
                for time, point in zip(curve.times, points, strict=True):
                    found = point.range + Interval(0.0, lost * curve.most_at(time))
                    if (whole := point._replace(range=found)).settled(tol):
                        settled[time] = whole
                    elif point.settled(tol) and point.range.low > 0:
                        short[time] = point.range.low
        if self.krylov:  # its limit stands for a time, of which little has gone
            effort = self.krylov.effort
            effort.limit = min(effort.limit + effort.sweeps, self.settings.max_sweeps)
        return settled

    def _within(self, curve: Curve, indices: Ints) -> tuple[list[Point], float]:
        """Trace the curve on these states alone, and bound the chance of leaving them.

        The method is chosen as for the whole chain, so that it takes no more sweeps.
        """
        settings = replace(self.settings, tol=0.8 * self.settings.tol)
        share = self._shared_step_seconds / choice.sweep_seconds(self.chain)
        with pruned(curve, indices) as part:
            with self._effort(_LOSS_SWEEPS, LOSS_VECTORS) as effort:
                lost = part.lost(effort)
            if self.allowed < math.inf:
                settings = replace(settings, max_sweeps=int(self._steps_left))
            within = part.curve.chain, curve.times[-1], settings, self.monitor
            points = TransientSolver(*within, share)._traced(part.curve, {})
        before, note = self._before, f"on the {len(indices):,} likeliest states"
        self._count(max(point.steps for point in points))
        return [each.after(before, note) for each in points], lost

    @contextmanager
    def _effort(self, sweeps: int, vectors: int) -> Iterator[Effort]:
        effort = Effort(self.monitor, min(sweeps, (self.allowed - self._before) / 4), vectors)
        try:
            yield effort
        finally:
            self._count(effort.sweeps)

    def _settling(self, curve: Curve) -> list[Point]:
        """Try some steps before a dearer method, since the chain may soon be provably settled."""
        steps = self.squaring_steps / 4 if self.squaring and self.try_first else 0.0
        patience = math.inf
        if self.krylov and not self.only_krylov:
            steps = choice.expected_seconds(self.chain, self.longest) / self.step_seconds
            steps = min(steps, self.krylov.effort.limit / 2)
            patience = _PATIENCE
        if self.series_steps:
            steps, patience = self._series_seconds / self.step_seconds / 2, _PATIENCE
        if not steps:
            return []
        points = self.stepping.trace(curve, int(min(steps, self._steps_left)), patience)
        before = self._before
        if self.krylov or self.series_steps:
            self._count(points[-1].steps)
        return [each.after(before) for each in points]

    def _by_series(self, curve: Curve) -> list[Point]:
        if not self.series_steps:
            return []
        before = self._before
        series = Chebyshev(self.stepping, min(self.series_steps, self.allowed - before))
        points = series.trace(curve)
        self._count(series.steps)
        return [each.after(before) for each in points]

    def _by_krylov(self, curve: Curve) -> list[Point]:
        last = curve.times[-1]
        if last < self.longest and not self.only_krylov:  # early times were left over
            seconds = last / self.stepping.tick * self.step_seconds
            if seconds < choice.expected_seconds(self.chain, last):
                return []
        return self.krylov.trace(curve) if self.krylov else []

    def _by_steps(self, curve: Curve) -> list[Point]:
        if self.squaring:
            points = self.squaring.trace(curve)
        else:
            self._warn()
            points = self.stepping.trace(curve, self._steps_left)
        return [each._replace(steps=self._before + each.steps, note=self._note) for each in points]

    def _count(self, steps: int) -> None:
        if self.krylov:
            self.krylov.effort.sweeps += steps
        else:
            self._tried += steps

    @property
    def _before(self) -> int:
        return self.krylov.effort.sweeps if self.krylov else self._tried

    @property
    def _steps_left(self) -> float:
        return max(self.limit - self._before, 1)

    @property
    def _note(self) -> str:
        if self.settings.method == "krylov" and not self.krylov:
            return "krylov proves no bounds"
        return self.krylov.note if self.krylov else ""

    def _warn(self) -> None:
        steps = self.stepping.steps
        if min(steps, self.allowed) * self.step_seconds < _LONG:
            return
        outlook = "It ends sooner only if the chain provably settles"
        if self.limit < steps:
            outlook += f"; if not within {self.limit:,} steps, it is given up"
        log = logging.getLogger("wavefront")
        if self._note:
            log.warning(f"{self._note.capitalize()}.")
        log.warning(
            f"Reaching time {self.longest:g} at exit rates up to {self.chain.fastest:.3g} takes "
            f"{steps:.2g} steps of uniformisation: about {duration(steps * self.step_seconds)} on "
            f"one core. {outlook}. A stiff chain is quicker with a shorter time or without its "
            "fastest transitions."
        )
