"""Every measure is the mean of a reward. These are the rewards, and the means found for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from wavefront.matrix.field import Field, product
from wavefront.matrix.space import StateSet
from wavefront.measures.analysis import Analysis
from wavefront.util.arrays import Floats, Ints


@dataclass(frozen=True, slots=True, eq=False)
class Reward:
    """What each state earns per unit of time, and then its derivative by each chosen constant."""

    fields: tuple[Field, ...]

    @staticmethod
    def fixed(rate: Field, names: Sequence[str]) -> Reward:
        """Return the reward that does not depend on the named constants."""
        return Reward((rate, *(Field.constant(rate.layout, 0.0) for _ in names)))

    @staticmethod
    def entering(analysis: Analysis, target: Field, names: Sequence[str]) -> Reward:
        """Return the reward whose mean is the probability of entering the states marked 1."""
        return Reward.fixed(target, names).on_entry(analysis, names)

    @property
    def rate(self) -> Field:
        return self.fields[0]

    def at(self, indices: Ints) -> Floats:
        return np.array([field.at(indices) for field in self.fields])

    def on_entry(self, analysis: Analysis, names: Sequence[str]) -> Reward:
        """Return the rate of earning if this reward is paid once, on entering a state."""
        rates = analysis.space.rates
        fields = [product(rates, self.rate)]
        for name, slope in zip(names, self.fields[1:], strict=True):
            by_rates = product(analysis.rate_slope(name), self.rate)
            fields.append(by_rates + product(rates, slope) if any(slope.extremes()) else by_rates)
        return Reward(tuple(fields))

    def constant_in(self, states: StateSet) -> Floats | None:
        """Return the rate and its derivatives, if they are the same in all these states."""
        values = self.at(np.array([states.first()]))[:, 0]
        inside = cache(states.indicator)
        for field, value in zip(self.fields, values, strict=True):
            low, high = field.extremes()
            if low != high and states.size < field.layout.states:
                excess = field + Field.constant(field.layout, -value) if value else field
                low, high = (excess * inside()).extremes()
            if low != high:
                return None
        return values

    def vanishes(self, states: StateSet) -> bool:
        zero = not self.at(np.array([states.first()])).any()
        return zero and self.constant_in(states) is not None


class Means(NamedTuple):
    """The means of some rewards and their errors, with a row for each reward."""

    values: Floats  # the mean, and then its derivative by each chosen constant
    errors: Floats  # of the mean, relative: 0 if the graph decides it, NaN if there is no estimate

    @staticmethod
    def zeros(rewards: int, derivatives: int) -> Means:
        return Means(np.zeros((rewards, 1 + derivatives)), np.zeros(rewards))

    def put(self, rows: Sequence[int], means: Means) -> None:
        self.values[list(rows)], self.errors[list(rows)] = means
