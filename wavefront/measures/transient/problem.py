"""What the two methods for time-bounded measures are asked, and what they answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wavefront.matrix.field import Field, row_sums
from wavefront.matrix.tiled import TiledMatrix
from wavefront.measures.analysis import Subchain
from wavefront.measures.bounds.interval import ZERO, Interval
from wavefront.parallel.engine import Vector


@dataclass(frozen=True, eq=False)
class Flow(Subchain):
    """The chain within `states`. What leaves them is lost."""

    @cached_property
    def closed(self) -> bool:
        states = self.states
        return not (self.mask and self.analysis.space.reachable(states, states) - states)

    @cached_property
    def fastest(self) -> float:
        """The greatest exit rate."""
        return self.extremes(self.analysis.exit_rates)[1]

    @cached_property
    def terms(self) -> int:
        """The most stored rates in a row or a column, on which the rounding of a step depends."""
        rates = self.analysis.space.rates
        levels = rates.blocks, rates.panels, rates.leaves
        ones = TiledMatrix(rates.layout, *(replace(e, scale=np.ones(len(e.scale))) for e in levels))
        return int(max(row_sums(matrix).extremes()[1] for matrix in (ones, ones.transposed())))

    def extremes(self, field: Field) -> tuple[float, float]:
        if not self.mask:
            return field.extremes()
        with self.analysis.engine.vector(field) as values:
            return values.extremes(self.mask)


@dataclass(frozen=True, eq=False)
class Curve:
    """For each time: its offset, plus the mean of `values` then, or its integral until then."""

    flow: Flow
    start: Vector | None  # a distribution; None for the initial state
    values: Field
    cumulative: bool
    times: Sequence[float]  # all positive
    offset: Interval = ZERO

    @cached_property
    def shift(self) -> float:
        """What to take from `values` to leave none negative. Only a closed flow may need it."""
        return min(self.values.extremes()[0], 0.0)

    def offset_at(self, time: float) -> Interval:
        """Return `offset`, with what `shift` is worth."""
        duration = Interval.around(time if self.cumulative else 1.0)
        return self.offset + Interval.around(self.shift) * duration


class Point(NamedTuple):
    """A value's range: proven under `Settings.certify`, else with rounding only estimated."""

    range: Interval
    method: str
    steps: int
    cut_short: bool = False


class Spread(NamedTuple):
    """A distribution at some time. The caller frees it."""

    vector: Vector
    relative: float  # the error of each entry
    missing: float  # and the mass that may be missing, or in excess, beyond that
    method: str
    steps: int
    cut_short: bool = False
