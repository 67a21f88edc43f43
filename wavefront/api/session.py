"""The first rank's side of a chain: building it, solving it and exporting it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from wavefront.api import pickling
from wavefront.api.size import Size
from wavefront.checking.check import check
from wavefront.errors import InputError, NotConvergedError
from wavefront.formats.overwriting import Inputs
from wavefront.language.expressions import Type
from wavefront.language.model import Model
from wavefront.language.queries import Property
from wavefront.measures.analysis import Analysis
from wavefront.measures.long_run.steady import Stationary, stationary
from wavefront.parallel.budget import require_on_hosts, survey
from wavefront.parallel.engine import Engine, Vector
from wavefront.settings import Distribution, Settings
from wavefront.solvers.driver.monitor import Monitor, silent
from wavefront.truncation.box import Box, open_sides

if TYPE_CHECKING:
    from wavefront.api.cuts import Cuts
    from wavefront.checking.result import Result
    from wavefront.matrix.space import StateSpace
    from wavefront.measures.estimate import Estimate
    from wavefront.measures.warm import WarmStart
    from wavefront.parallel.mpi.job import Job

_SURELY_FITS = 2**30  # bytes; below this, the engine's own check comes soon enough


class Session:
    """A model or an explicit chain, with the states and the engine that its solves share.

    Both are built when they are first needed. If it is `for_solving`, a model whose vector cannot
    fit is refused once its states are counted. `admit` replaces that check, for a solve that is
    to run elsewhere.

    An infinite model has `space` and `analysis` only within `sketched`, and from `probabilities`
    until the next `check`. They are then those of a cut.
    """

    def __init__(
        self,
        job: Job,
        origin: Model | StateSpace,
        distribution: Distribution,
        warm: WarmStart | None = None,
        for_solving: bool = True,
        admit: Callable[[int], None] | None = None,
    ) -> None:
        self.job, self.scope = job, origin.scope
        self.inputs = Inputs()  # which no export may replace
        self.seconds = {"build": 0.0, "solve": 0.0}
        self.origin, self.distribution, self._warm = origin, distribution, warm
        self._for_solving, self._admit = for_solving, admit
        self._current: tuple[tuple[bool, str | None], Analysis] | None = None
        self._values: tuple[object, list[tuple[Vector, Estimate]]] | None = None
        self._timed: tuple[object, tuple[Vector, Estimate]] | None = None
        self._held = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def __del__(self) -> None:
        if current := getattr(self, "_current", None):
            current[1].engine.abandon()

    def packed(self) -> tuple[str, bytes]:
        """Pickle what defines the chain. What was built from it holds addresses, and stays."""
        built = ("job", "space", "_current", "_values", "_timed", "_held", "_warm")
        state = {name: value for name, value in vars(self).items() if name not in built}
        return pickling.dumps(state, self.origin if isinstance(self.origin, Model) else None)

    @classmethod
    def unpacked(cls, job: Job, packed: tuple[str, bytes]) -> Self:
        """Make a session from what `packed` returned."""
        state = pickling.loads(*packed)
        session = cls(job, state["origin"], state["distribution"])
        vars(session).update(state)
        return session

    def close(self) -> None:
        """Free what the ranks hold. A later solve sets it up again."""
        self._current = self._values = self._timed = None
        self._held.close()

    def forget(self) -> None:
        """Free the states too, since another cut is to be built."""
        self.close()
        vars(self).pop("space", None)

    @cached_property
    def space(self) -> StateSpace:
        """The states, in the order that suits the chain."""
        return self._built(None)

    @cached_property
    def box(self) -> Box | None:
        """The first box to cut the model to, if it is infinite."""
        if not (isinstance(self.origin, Model) and open_sides(self.scope.variables)):
            return None
        from wavefront.truncation.finiteness import whole_or_box

        with self._timing("build"):
            found = whole_or_box(self.origin, partial(self._explored, self.origin, None))
        if isinstance(found, Box):
            return found
        self.space = found
        return None

    @cached_property
    def _cuts(self) -> Cuts | None:
        if not self.box:
            return None
        from wavefront.api.cuts import Cuts

        return Cuts(cast(Model, self.origin), self.box)

    def require_finite(self, what: str) -> None:
        """Raise InputError if the model is infinite."""
        if self.box:
            names = ", ".join(self.box.names(self.scope.variables))
            raise InputError(f"{what} needs all states, but {names} has no bound; declare a range")

    def whole(self, what: str) -> StateSpace:
        """Return all states, or raise InputError if the model is infinite."""
        self.require_finite(what)
        return self.space

    def size(self, settings: Settings | None = None, results: Sequence[Result] = ()) -> Size:
        """Return the size of the chain, or of the latest cut with what these results lose on it."""
        if self._cuts:
            return self._cuts.size(self, results)
        return Size.of(self.analysis(settings).space if settings else self.space)

    def sketched(self, states: int = 0) -> AbstractContextManager[None]:
        """Let an even cut of at least so many states stand for the model, if that is infinite."""
        return self._cuts.sketched(self, states) if self._cuts else nullcontext()

    def analysis(self, settings: Settings) -> Analysis:
        """Return the chain on an engine, with its states in the order that the settings ask for."""
        arrangement = (settings.order == "bfs", settings.bgs_variable)
        if self._current is None or self._current[0] != arrangement:
            self.close()
            space = self.arranged(settings)
            with self._timing("build"):
                engine = Engine(self.job, space.rates, self.distribution)
            self._held.enter_context(engine)
            analysis = self._held.enter_context(Analysis(space, engine, self._warm))
            self._current = (arrangement, analysis)
        return self._current[1]

    def check(
        self,
        properties: Sequence[Property],
        settings: Settings,
        monitor: Monitor = silent,
        vector: bool = False,
    ) -> list[Result]:
        """Answer the properties. With `vector`, a later `stationary` shares their solve."""
        if self._cuts:
            with self._timing("solve"):
                return self._cuts.check(self, properties, settings, monitor)[0]
        analysis = self.analysis(settings)
        with self._timing("solve"):
            return check(analysis, properties, settings, monitor, vector)

    def stationary(self, settings: Settings, monitor: Monitor = silent) -> Stationary:
        """Solve for the long-run distribution, which lives until the next long-run solve."""
        self._hold(None, settings, monitor)
        analysis = self.analysis(settings)
        with self._timing("solve"):
            found = stationary(analysis, settings, monitor)
        return replace(found, estimate=self._cuts.held(found.estimate)) if self._cuts else found

    def _hold(self, at: float | None, settings: Settings, monitor: Monitor) -> None:
        if self._cuts:
            with self._timing("solve"):
                self._cuts.hold(self, at, settings, monitor)

    def probabilities(
        self, settings: Settings, at: float | None, monitor: Monitor = silent
    ) -> tuple[Vector, Estimate]:
        """Solve for the distribution at a time, or else in the long run. The next replaces it."""
        if at is None:
            return (found := self.stationary(settings, monitor)).vector, found.estimate
        from wavefront.measures.transient.distribution import distribution_at, require_time

        require_time(at, self.scope.discrete)
        self._hold(float(at), settings, monitor)
        analysis, plain = self.analysis(settings), replace(settings, certify=False, derivatives=())
        if self._timed is None or self._timed[0] != (at, plain):
            kept, self._timed = self._timed, None
            if kept:
                kept[1][0].free()
            with self._timing("solve"):
                self._timed = (at, plain), distribution_at(analysis, float(at), plain, monitor)
        vector, estimate = self._timed[1]
        return vector, self._cuts.held(estimate) if self._cuts else estimate

    def export_vector(self, path: str, settings: Settings, at: float | None = None) -> None:
        """Write the `probabilities`, solving for them if need be."""
        from wavefront.formats.vectors import Series, check_vector_path, export_vectors

        self.inputs.check_outputs([("the export", path)])
        check_vector_path(path)
        vector, analysis = self.probabilities(settings, at)[0], self.analysis(settings)
        export_vectors(analysis.space, [Series(vector)], path, analysis.engine.by_block)

    def state_values(
        self, properties: Sequence[Property], settings: Settings, monitor: Monitor = silent
    ) -> list[tuple[Vector, Estimate]]:
        """Solve for each property's value from every state. Later ones replace them."""
        from wavefront.checking.logic import Logic

        self.require_finite("the value from every state")
        analysis, key = self.analysis(settings), (tuple(properties), settings)
        if self._values is None or self._values[0] != key:
            self._free_values()
            found = []
            with self._timing("solve"), ExitStack() as unfinished:
                for checked in properties:
                    values, estimate = Logic(analysis, settings, monitor).every_state(checked)
                    values.error.free()
                    found.append((unfinished.enter_context(values.value), estimate))
                unfinished.pop_all()
            self._values = key, found
        return self._values[1]

    def export_values(self, path: str, properties: Sequence[Property], settings: Settings) -> None:
        """Write each property's value from every state, unless one is not within the tolerance."""
        from wavefront.formats.vectors import Series, check_vector_path, export_vectors

        self.inputs.check_outputs([("the export", path)])
        check_vector_path(path)
        series = []
        for checked, (x, found) in zip(
            properties, self.state_values(properties, settings), strict=True
        ):
            if not found.converged:
                cause = f"{checked.text} has no answer in every state: {found.note}"
                raise NotConvergedError(f"{path} was not written, since {cause}")
            truth = checked.formula.type is Type.BOOL
            series.append(Series(x, checked.name or checked.text, truth, finite=False))
        analysis = self.analysis(settings)
        export_vectors(analysis.space, series, path, analysis.engine.by_block)

    def _free_values(self) -> None:
        kept, self._values = self._values, None
        for vector, _ in kept[1] if kept else ():
            vector.free()

    def export_chain(self, path: str) -> None:
        """Write the chain in the format of the path's suffix."""
        from wavefront.formats.export import chain_files, export_chain

        self.inputs.check_outputs(("the export", each) for each in chain_files(path, self.scope))
        export_chain(self.whole("an export of the chain"), path)

    def arranged(self, settings: Settings) -> StateSpace:
        """Return the states in the order that the settings ask for."""
        bfs, tile_variable = settings.order == "bfs", settings.bgs_variable
        if not bfs and (tile_variable is None or isinstance(self.origin, Model)):
            return self.space if tile_variable is None else self._built(tile_variable)
        from wavefront.explicit.rearranged import rearranged

        space = self.space
        with self._timing("build"):
            return rearranged(space, bfs, tile_variable, self.distribution.blocks)

    def _built(self, tile_variable: str | None) -> StateSpace:
        if not isinstance(self.origin, Model):
            return self.origin
        if not (cut := self._cuts and self._cuts.current):
            self.require_finite("this call")
            if tile_variable is None and "space" in vars(self):  # it was built to see if it ends
                return self.space
        return self._explored(cut or self.origin, tile_variable)

    def _explored(self, model: Model, tile_variable: str | None) -> StateSpace:
        from wavefront.symbolic.build import build

        admit = self._admit or self._require_vector  # not kept, or the session would be a cycle
        with self._timing("build"):
            return build(model, self.distribution.blocks, tile_variable, admit)

    def _require_vector(self, states: int) -> None:
        if self._for_solving and 8 * states > _SURELY_FITS:
            job = self.job
            shares = np.full(job.size, 8 * states / job.size)
            what = f"holding a vector of {states:,} states"
            require_on_hosts(job, job.call(job.size, survey), shares, what)

    @contextmanager
    def _timing(self, phase: str) -> Iterator[None]:
        """Count the time for a phase, less what other phases count meanwhile."""
        start = time.perf_counter() - sum(self.seconds.values())
        try:
            yield
        finally:
            self.seconds[phase] += time.perf_counter() - sum(self.seconds.values()) - start
