"""A chain on an engine, with what the measures derive from it and share."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar, cast

from wavefront.kernels.operator import Operator
from wavefront.kernels.sweep.tasks import Affine, System
from wavefront.matrix.field import Field, product, row_sums
from wavefront.matrix.space import StateSet, StateSpace
from wavefront.matrix.tiled import TiledMatrix
from wavefront.measures import graph
from wavefront.measures.estimate import Estimate
from wavefront.measures.warm import WarmStart
from wavefront.parallel.engine import Engine, Vector
from wavefront.settings import Settings

Part = TypeVar("Part")


@dataclass(frozen=True, slots=True, eq=False)
class Stationary:
    """The long-run distribution from the initial state. The estimate's value is its sum, 1."""

    vector: Vector
    estimate: Estimate
    settings: Settings


class Analysis:
    """Each part is built when it is first needed. All of it lives on the first rank."""

    def __init__(self, space: StateSpace, engine: Engine, warm: WarmStart | None = None) -> None:
        self.space = space
        self.engine = engine
        self.warm = warm
        self.stationary: Stationary | None = None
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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @cached_property
    def inflow(self) -> Operator:
        """The operator of x Q: a state pulls from its predecessors."""
        return Operator(self.space.rates.transposed())

    @cached_property
    def outflow(self) -> Operator:
        """The operator of Q h: a state pulls from its successors."""
        return Operator(self.space.rates)

    @cached_property
    def exit_rates(self) -> Field:
        return row_sums(self.space.rates)

    @cached_property
    def bottom(self) -> graph.Bottom:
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

    def _once(self, key: Hashable, build: Callable[[], Part]) -> Part:
        if key not in self._parts:
            self._parts[key] = build()
        return cast(Part, self._parts[key])


@dataclass(frozen=True, eq=False)
class Subchain:
    """The chain within some of its states."""

    analysis: Analysis
    states: StateSet

    @cached_property
    def indicator(self) -> Field:
        return self.states.indicator()

    @cached_property
    def mask(self) -> Field | None:
        """The indicator, unless it is 1 everywhere."""
        return self.analysis.mask(self.states)
