"""Measures by the direct method: subtraction-free elimination of some states.

A derivative rides along as the imaginary part of the rates, scaled so far down that products of
two such parts vanish. So every step of the elimination is differentiated, and nothing differenced.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wavefront.matrix.expansion import rows_of
from wavefront.matrix.ragged import add_up
from wavefront.matrix.rates import Numbers, Rates, restrict
from wavefront.matrix.space import transitions_from
from wavefront.matrix.tiled import TiledMatrix
from wavefront.measures.analysis import Analysis
from wavefront.measures.reward import Means
from wavefront.solvers.direct import gth
from wavefront.solvers.direct.watching import Watch
from wavefront.solvers.driver.monitor import Monitor, Progress
from wavefront.util.arrays import Floats, Ints
from wavefront.util.memory import require_memory

STEP = 2.0**-60  # the most that an imaginary part is of a real one
_WATCHED = 2000  # states; fewer are eliminated too soon to show progress
_BYTES_PER_TRANSITION = 120  # at the peak of listing and ordering
_SAMPLE = 28_000  # states, which are ordered in a fraction of a second
_SAMPLE_RADIUS = 40  # transitions

Part = tuple[Rates, Numbers]  # the rates among some states, and each one's rate to all others


@dataclass(frozen=True, slots=True, eq=False)
class DirectSolver:
    """The direct method, set up for some states: their rates, derivatives and order."""

    part: Part
    slopes: Sequence[Part]
    plan: gth.Plan | None = None
    watch: Watch | None = None

    def long_run(self, rewards: Floats, component: Ints | None = None) -> tuple[Floats, Floats]:
        """Return the stationary distribution, and the means by reward, derivative and class.

        `rewards` is by reward, derivative and state. `component` numbers the closed classes.
        """
        group = np.zeros(self.part[0].size, np.int64) if component is None else component
        count = int(group.max()) + 1

        def means(x: Numbers, weights: Floats) -> Numbers:
            rows = [add_up(group, x * row, count) for row in weights.reshape(-1, len(x))]
            return np.reshape(rows, (*weights.shape[:-1], count))

        stationary = partial(gth.stationary, plan=self.plan, component=group, watch=self.watch)
        x = stationary(self.part[0])
        values = means(x, rewards)
        centred = rewards[:, 0] - values[:, 0, group]  # or an availability's slope would cancel
        self._add_slopes(values, lambda part: means(stationary(part[0]), centred))
        return x, values

    def earned(self, source: Floats, rewards: Floats) -> Means:
        """Return the mean rewards until the states are left, from the distribution `source`."""
        rows = rewards.reshape(-1, len(source))
        earned = partial(gth.earned, plan=self.plan, watch=self.watch)
        totals = earned(*self.part, source, np.vstack([rows, abs(rewards[:, 0])]))
        values = totals[: len(rows)].reshape(rewards.shape[:2])
        self._add_slopes(values, lambda part: earned(*part, source, rewards[:, 0]))
        return Means(values, self.rounding * cancellation(values[:, 0], totals[len(rows) :]))

    def occupation(self, source: Floats) -> Floats:
        """Return the mean time in each state until they are left, starting from `source`."""
        return gth.occupation(*self.part, source, self.plan, self.watch)

    @property
    def rounding(self) -> float:
        """The relative error of a solution, as its roundings add up like a random walk."""
        return 4e-16 * (2 + math.sqrt(self.part[0].size))

    def _add_slopes(self, values: Floats, measure: Callable[[Part], Numbers]) -> None:
        """Add to the derivatives what is due to the rates."""
        rates, leak = self.part
        both = np.concatenate([rates.value, leak])
        least = float(both[both > 0].min(initial=math.inf))
        for column, (slope, leak_slope) in enumerate(self.slopes, 1):
            if steepest := float(np.abs(np.concatenate([slope.value, leak_slope])).max(initial=0)):
                step = STEP * least / steepest
                stepped = replace(
                    rates,
                    row=np.concatenate([rates.row, slope.row]),
                    column=np.concatenate([rates.column, slope.column]),
                    value=np.concatenate([rates.value, 1j * step * slope.value]),
                )
                with np.errstate(all="ignore"):
                    values[:, column] += (
                        measure((stepped, leak + 1j * step * leak_slope)).imag / step
                    )


def watching(analysis: Analysis, monitor: Monitor, sweeps: int) -> Watch:
    """Return the watch that reports the phases after so many sweeps, and heeds Ctrl-C."""
    job = analysis.engine.job

    def watch(phase: str, share: float) -> None:
        job.heed_signals()
        monitor(Progress(phase, sweeps, None, None, share))

    return watch


def direct_solver(
    analysis: Analysis,
    indices: Ints,
    names: Sequence[str],
    work: float,
    nbytes: float,
    watch: Watch | None = None,
) -> DirectSolver | None:
    """Set up the elimination of these states (ascending); return None if it would cost more."""
    needed = _BYTES_PER_TRANSITION * transitions_from(analysis.space, len(indices))
    require_memory(needed, "listing the transitions")
    if watch := watch if len(indices) >= _WATCHED else None:
        watch("listing", 0.0)
    part = restrict(analysis.space.rates, indices)
    plan = gth.plan(part[0], work, watch)
    if plan is None or plan.nbytes > nbytes:
        return None
    require_memory(plan.nbytes * (2.5 if names else 1.5), "elimination")
    slopes = [restrict(analysis.rate_slope(name), indices) for name in names]
    return DirectSolver(part, slopes, plan, watch)


def beyond_reach(analysis: Analysis, indices: Ints) -> bool:
    """Tell from two samples of these states that eliminating all would pass the limit on work.

    A sample by itself costs less than its share of the whole, as it lacks all fill from outside.
    """
    size, rates = len(indices), analysis.space.rates
    if size < 4 * _SAMPLE:
        return False
    share = gth.MAX_WORK * _SAMPLE / size
    samples = (_around(rates, indices, third * size // 3) for third in (1, 2))
    return not any(gth.plan(restrict(rates, sample)[0], share) for sample in samples)


def _around(rates: TiledMatrix, indices: Ints, centre: int) -> Ints:
    """Return those of the states that the fewest transitions lead to from `indices[centre]`."""
    found = front = indices[centre : centre + 1]
    for _ in range(_SAMPLE_RADIUS):
        front = np.setdiff1d(rows_of(rates, front)[1], found)
        front = front[indices.take(np.searchsorted(indices, front), mode="clip") == front]
        found = np.union1d(found, front[: _SAMPLE - len(found)])
        if len(found) == _SAMPLE or not len(front):
            break
    return found


def cancellation(totals: Floats, magnitudes: Floats) -> Floats:
    """Return how much terms of both signs magnify a relative error in their sum."""
    with np.errstate(all="ignore"):
        return np.where(magnitudes > abs(totals), magnitudes / abs(totals), 1.0)
