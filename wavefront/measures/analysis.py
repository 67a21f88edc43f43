"""A chain on an engine, with what the measures derive from it and share."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from wavefront.kernels.operator import Operator
from wavefront.kernels.sweep.tasks import Affine, System
from wavefront.matrix.field import Field, product, row_sums
from wavefront.matrix.space import StateSet, StateSpace, staying
from wavefront.matrix.tiled import TiledMatrix
from wavefront.measures import graph
from wavefront.measures.estimate import Estimate
from wavefront.measures.warm import WarmStart
from wavefront.parallel.engine import Engine, Vector
from wavefront.settings import Settings
from wavefront.util.arrays import Floats, Ints

T = TypeVar("T")


@dataclass(frozen=True, slots=True, eq=False)
class Stationary:
    """The long-run distribution from the initial state. The estimate's value is its sum, 1."""

    vector: Vector
    estimate: Estimate
    settings: Settings


class Analysis(AbstractContextManager["Analysis"]):
    """A chain on an engine, with what measures derive from it, each built when first needed."""

    def __init__(self, space: StateSpace, engine: Engine, warm: WarmStart | None = None) -> None:
        self.space = space
        self.engine = engine
        self.warm = warm
        self.stationary: Stationary | None = None
        self.unstaged: StateSet | None = (
            None  # the last states with a component too dear for stages
        )
        self._shared: tuple[StateSet, object, Any] | None = None
        self._sharers = 0
        self._parts: dict[Hashable, Any] = {}

    def close(self) -> None:
        """Free the stationary vector, if one is kept. The analysis can still be used."""
        if self.stationary:
            self.stationary.vector.free()
        self.stationary = None

    @contextmanager
    def keeping_stationary(self) -> Iterator[None]:
        """Hide the stationary vector from long-run solves, which would free it."""
        kept, self.stationary = self.stationary, None
        try:
            yield
        finally:
            self.stationary = kept

    @contextmanager
    def sharing(self) -> Iterator[None]:
        """Keep what `shared` makes until the outermost such block ends."""
        self._sharers += 1
        try:
            yield
        finally:
            self._sharers -= 1
            if not self._sharers:
                self._drop_shared()

    def shared(self, states: StateSet, start: object, make: Callable[[], T]) -> T:
        """Return what was last made for these states and this start, or else replace it."""
        old = self._shared
        if not (old and old[1] == start and old[0].size == states.size and not old[0] - states):
            self._drop_shared()
            old = self._shared = states, start, make()
        return cast(T, old[2])

    def _drop_shared(self) -> None:
        old, self._shared = self._shared, None
        if old:
            old[2].close()

    def __exit__(self, *exception: object) -> None:
        self.close()

    def starting_in(self, states: StateSet) -> Analysis:
        """Return the chain with other initial states. It shares what does not depend on them."""
        other = Analysis(self.space.starting_in(states), self.engine)
        other._parts = self._parts
        return other

    @property
    def inflow(self) -> Operator:
        """The operator of x Q: a state adds up over its predecessors."""
        return self._once("inflow", lambda: Operator(self.space.rates.transposed()))

    @property
    def outflow(self) -> Operator:
        """The operator of Q h: a state adds up over its successors."""
        return self._once("outflow", lambda: Operator(self.space.rates))

    @property
    def exit_rates(self) -> Field:
        return self._once("exit rates", lambda: row_sums(self.space.rates))

    @property
    def staying(self) -> Field:
        """The self-loops, with that of an absorbing state as 1."""
        return self._once("staying", lambda: staying(self.space))

    @cached_property
    def bottom(self) -> graph.BottomComponents:
        return graph.bottom(self.space)

    def jumps(self, forward: bool) -> Operator:
        """Return `inflow` if `forward`, else `outflow`, in the form for steps of uniformisation."""
        rates = self.space.rates.transposed() if forward else self.space.rates
        return self._once(("jumps", forward), lambda: Operator(rates, cores=False))

    def rate_into(self, states: StateSet) -> Field:
        """Return each state's total rate into the set, as a sum of its rates."""
        return product(self.space.rates, states.indicator())

    def reward_rate(self, reward: int, by: str | None = None) -> Field:
        """Return what states and transitions earn per unit of time, or its derivative."""
        space = self.space
        return self._once(
            (reward, by),
            lambda: space.state_reward(reward, by) + space.transition_reward(reward, by),
        )

    def rate_slope(self, by: str) -> TiledMatrix:
        """Return the derivative of the rates. Raises InputError if the constant shapes them."""
        return self._once(("rates", by), lambda: self.space.rate_derivative(by))

    def flow_slope(self, x: Vector, by: str, active: Field | None) -> Vector:
        """Return x Q' in the active states: what drives the differentiated equations."""
        rates = self.rate_slope(by)
        parts = self._once(("Q", by), lambda: (Operator(rates.transposed()), row_sums(rates)))
        forcing = self.engine.vector()
        if len(rates.blocks.row):
            self.engine.product(Affine(System(*parts, active), x, forcing))
        return forcing

    def mask(self, states: StateSet) -> Field | None:
        """Return the set's indicator, or None if it holds every state."""
        return None if states.size == self.space.layout.states else states.indicator()

    def _once(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._parts:
            self._parts[key] = build()
        return cast(T, self._parts[key])


@dataclass(frozen=True, eq=False)
class Subchain:
    """The chain within some of its states. What leaves them is lost."""

    analysis: Analysis
    states: StateSet

    @cached_property
    def indicator(self) -> Field:
        return self.states.indicator()

    @cached_property
    def mask(self) -> Field | None:
        """The indicator, unless it is 1 everywhere."""
        return self.analysis.mask(self.states)

    @cached_property
    def closed(self) -> bool:
        """Whether no transition leaves the states."""
        states = self.states
        return not (self.mask and self.analysis.space.reachable(states, states) - states)

    @cached_property
    def fastest(self) -> float:
        """The greatest exit rate."""
        return self.range_of(self.analysis.exit_rates)[1]

    @cached_property
    def terms(self) -> int:
        """The most stored rates in a row or a column, on which the rounding of a step depends."""
        rates = self.analysis.space.rates
        levels = rates.blocks, rates.panels, rates.leaves
        ones = TiledMatrix(rates.layout, *(replace(e, scale=np.ones(len(e.scale))) for e in levels))
        return int(max(row_sums(matrix).extremes()[1] for matrix in (ones, ones.transposed())))

    def range_of(self, field: Field) -> tuple[float, float]:
        if not self.mask:
            return field.extremes()
        with self.analysis.engine.vector(field) as values:
            return values.extremes(self.mask)


def start_masses(start: int | Vector, indices: Ints) -> Floats:
    """Return the probability of starting in each of these states, given a state or a vector."""
    return start.get(indices) if isinstance(start, Vector) else 1.0 * (indices == start)
