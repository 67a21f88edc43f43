"""The finite cuts that stand in turn for an infinite model in a session."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Protocol

from wavefront.api.size import CutSize, Size
from wavefront.checking.result import Result, Truncation
from wavefront.errors import NotConvergedError
from wavefront.language.model import Model
from wavefront.language.queries import LongRunProbability, Property, Until
from wavefront.matrix.space import StateSpace
from wavefront.measures.analysis import Analysis
from wavefront.measures.estimate import Estimate
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor
from wavefront.truncation import projection
from wavefront.truncation.box import Box
from wavefront.truncation.conditions import TRUE
from wavefront.truncation.cut import sketch
from wavefront.truncation.tracking import projected


class Builder(Protocol):
    """A session, which builds the `current` cut. Each call is given it, so there is no cycle."""

    @property
    def space(self) -> StateSpace: ...

    def analysis(self, settings: Settings) -> Analysis: ...

    def forget(self) -> None: ...


class Cuts:
    """Which cut of a model is built, and what is known of the latest."""

    def __init__(self, model: Model, box: Box) -> None:
        self._model, self._box = model, box
        self.current: Model | None = None
        self._size: CutSize | None = None  # of the latest answers
        self._holding: tuple[object, Result] | None = None  # the distribution that `current` holds

    def size(self, builder: Builder, results: Sequence[Result]) -> CutSize:
        """Return the size of the latest cut, with what these results lose on it."""
        if self._size is None:
            with self.sketched(builder, 0):
                pass
        assert self._size
        size, cuts = self._size, [each.truncation for each in results if each.truncation]
        lost = max((each.lost or 0.0 for each in cuts), default=size.truncation.lost)
        return replace(size, truncation=replace(size.truncation, lost=lost))

    @contextmanager
    def sketched(self, builder: Builder, states: int) -> Iterator[None]:
        """Let an even cut of at least so many states stand for the model."""

        def explore(cut: Model) -> StateSpace:
            self._use(builder, cut)
            return builder.space

        try:
            ranges = sketch(self._model, self._box, states, explore)
            self._size = Size.of(builder.space).cut(Truncation(ranges))
            yield
        finally:
            self._use(builder, None)

    def check(
        self, builder: Builder, properties: Sequence[Property], settings: Settings, monitor: Monitor
    ) -> tuple[list[Result], Model | None]:
        """Answer the properties. Also return the widest cut behind them."""
        sizes: dict[Model, Size] = {}

        def analyse(cut: Model) -> Analysis:
            self._use(builder, cut)
            sizes[cut] = Size.of((analysis := builder.analysis(settings)).space)
            return analysis

        model, box = self._model, self._box
        try:
            results, part = projection.check(model, box, properties, settings, monitor, analyse)
        finally:
            self._use(builder, None)
        if part is not None:
            lost = max(each.truncation.lost or 0.0 for each in results if each.truncation)
            self._size = sizes[part.finite].cut(part.truncation(lost))
        return results, part.finite if part else None

    def hold(
        self, builder: Builder, at: float | None, settings: Settings, monitor: Monitor
    ) -> None:
        """Change to a cut that holds the distribution at a time, or else in the long run."""
        plain = replace(settings, derivatives=(), certify=False)
        if not (self._holding and self._holding[0] == (at, plain)):
            query = LongRunProbability(TRUE) if at is None else Until(TRUE, TRUE, at, at)
            (mass,), cut = self.check(builder, [Property.of(query)], plain, monitor)
            if not mass.converged:
                raise NotConvergedError(f"no cut holds the distribution: {mass.note}")
            self._use(builder, cut)
            self._holding = (at, plain), mass

    def held(self, vector: Estimate) -> Estimate:
        """Add to the evidence for a distribution that for the probability which its cut holds."""
        assert self._holding
        mass = self._holding[1]
        error = None if vector.error is None else vector.error + (mass.error_estimate or 0.0)
        sweeps, method = vector.sweeps + mass.sweeps, projected(vector.method)
        return replace(vector, error=error, method=method, sweeps=sweeps, bounds=None)

    def _use(self, builder: Builder, cut: Model | None) -> None:
        builder.forget()
        self.current, self._holding = cut, None
