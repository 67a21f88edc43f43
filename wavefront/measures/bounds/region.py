"""The part of a chain that a proof is about, and the sweeps that the proof may spend."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from wavefront.kernels.sweep.tasks import System
from wavefront.kernels.task import Blocks, Question
from wavefront.kernels.vectors import view
from wavefront.matrix.field import Field
from wavefront.matrix.layout import Layout
from wavefront.matrix.ragged import starts_of
from wavefront.measures.analysis import Subchain
from wavefront.measures.bounds.interval import EPSILON, Interval
from wavefront.parallel.engine import Vector
from wavefront.solvers.driver.monitor import PROVING, Monitor, Progress
from wavefront.util.arrays import Floats, Ints


@dataclass(eq=False)
class Budget:
    """The sweeps that a proof may spend, and has spent."""

    limit: int
    monitor: Monitor
    spent: int = 0
    exhausted: bool = False
    multilevel: bool = False  # some went to that method
    width: float | None = None  # the relative width reached, to show as progress

    def take(self, sweeps: int) -> bool:
        """Book these sweeps, unless they would pass the limit."""
        self.exhausted = self.spent + sweeps > self.limit
        if not self.exhausted:
            self.spent += sweeps
            self.monitor(Progress(PROVING, self.spent, self.width, None))
        return not self.exhausted


@dataclass(frozen=True, eq=False)
class Region(Subchain):
    """The states of a proof: transient ones entered at `start`, or without it a bottom component.

    If there are several components, each to be bounded by itself, `parts` numbers them from 0:
    an entry for each of `indices`.
    """

    start: int | Vector | None = None  # a state or a distribution
    parts: Ints | None = None

    def system(self, constant: Field | None = None, forcing: Vector | None = None) -> System:
        """Return the equations Q h + constant + forcing = 0 in the region."""
        return System(self.analysis.outflow, self.analysis.exit_rates, self.mask, constant, forcing)

    @cached_property
    def indices(self) -> Ints:
        return self.states.indices()

    @cached_property
    def part_of(self) -> Ints:
        return np.zeros(self.states.size, np.int64) if self.parts is None else self.parts

    @property
    def entrance(self) -> int:
        """A state to anchor on, for want of knowing where the chain spends its time."""
        initial = self.analysis.space.initial
        return initial if initial in self.states else self.states.first()

    def extremes(self, x: Vector) -> tuple[Floats, Floats]:
        """Return the least and the greatest value in each part."""
        if self.parts is None:
            low, high = x.extremes(self.indicator)
            return np.array([low]), np.array([high])
        order = np.argsort(self.parts, kind="stable")
        values, starts = x.get(self.indices)[order], starts_of(np.bincount(self.parts))[:-1]
        return np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)

    def field(self, by_part: Floats) -> Field:
        """Return the field with one value in each part, and 0 outside."""
        if self.parts is None:
            return self.indicator * float(by_part[0])
        return Field.from_entries(self.analysis.space.layout, self.indices, by_part[self.parts])

    def at_start(self, x: Vector) -> Interval:
        """Return the mean of x where the chain enters; 0 for a bottom component."""
        if isinstance(self.start, Vector):
            total, magnitude = x.engine.each(_Mean(x.layout, self.start, x))
            return Interval.around(total, absolute=summing_error(x.layout) * magnitude + 1e-290)
        return Interval.around(0.0 if self.start is None else x.get([self.start])[0])


def summing_error(layout: Layout) -> float:
    """Bound the relative error of a dot product whose terms have one sign."""
    return EPSILON * (int(layout.block_size.max()) + layout.blocks + 8)


@dataclass(frozen=True, eq=False)
class _Mean:
    """Report the sums of weight * x and of its magnitude."""

    layout: Layout
    weight: Blocks
    x: Blocks
    sums: ClassVar[int] = 2
    maxima: ClassVar[int] = 0

    @property
    def question(self) -> Question:
        return "_mean", self.layout, self.weight, self.x

    def run(self, blocks: Ints, figures: Floats) -> None:
        for row, block in zip(figures, blocks, strict=True):
            with np.errstate(all="ignore"):
                terms = view(self.layout, self.weight, block) * view(self.layout, self.x, block)
                row[:] = terms.sum(), np.abs(terms).sum()
