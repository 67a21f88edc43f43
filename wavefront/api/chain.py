"""The public classes `Chain`, `SteadyState` and `StateValues`. Every rank makes each call."""

from __future__ import annotations

import os
import pickle
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypedDict, TypeVar, Unpack, cast

import numpy as np

from wavefront.api.session import Session
from wavefront.api.size import Size
from wavefront.api.source import PropertySource
from wavefront.api.states import (
    Classes,
    Graph,
    classes_of,
    in_users_order,
    index_of,
    key_columns,
    variable_values,
    written,
)
from wavefront.api.study import label
from wavefront.display import html
from wavefront.display.plots import MOST_BARS, check_plot_path, draw_bars
from wavefront.display.progress import ProgressLine
from wavefront.display.text import first_few, significant
from wavefront.errors import InputError, NotConvergedError, TooLargeError, WavefrontError
from wavefront.explicit.rearranged import state_names
from wavefront.language.expressions import Type
from wavefront.language.prism.resolver import Given
from wavefront.language.queries import Property, Unsupported
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Method, Order, Settings, Stop, validated
from wavefront.util.atomic import FileName
from wavefront.util.extras import optional
from wavefront.util.memory import require_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from scipy.sparse import csr_array

    from wavefront.checking.result import Result
    from wavefront.matrix.space import StateSpace
    from wavefront.measures.estimate import Estimate
    from wavefront.parallel.engine import Vector
    from wavefront.util.arrays import Floats, Ints

Answer = TypeVar("Answer")

_SOON_GATHERED = 1_000_000  # states; a notebook shows no entries of a longer vector


class SolverOptions(TypedDict, total=False):
    """How to solve; the command line has the same options."""

    method: Method
    omega: float | None
    bgs_variable: str | None
    anchors: int | None
    order: Order
    stop: Stop
    tol: float
    max_sweeps: int
    derivatives: str | Sequence[str]
    certify: bool
    progress: bool


@dataclass(frozen=True, slots=True)
class Outline:
    """What every rank knows of a chain, so that one of them alone can ask for it."""

    size: Size
    discrete: bool
    variables: list[str]
    labels: list[str]  # other than the states' names
    rewards: list[str]
    names: bytes  # pickled, since there may be millions that nobody asks for

    @classmethod
    def of(cls, space: StateSpace) -> Outline:
        scope, names = space.scope, state_names(space)
        named = set(names or ())
        return cls(
            Size.of(space),
            scope.discrete,
            [variable.name for variable in scope.variables],
            [name for name in scope.labels if name not in named],
            [name or str(number) for number, name in enumerate(scope.rewards, 1)],
            pickle.dumps(names and list(names)),
        )


class Chain:
    """A Markov chain, from `load`, `from_edges` or `from_matrix`.

    Vectors and matrices list the states in lexicographic order of the declared variables, or in
    an explicit chain's own order. A `with` block, or `close`, frees the ranks' memory. Unless
    it is spread over ranks, a chain may be copied, pickled, forked and shared by threads.
    """

    def __init__(self, job: Job, session: Session | None, outline: Outline) -> None:
        self._job, self._session, self._outline = job, session, outline

    def __repr__(self) -> str:
        return f"<Chain of {self.states:,} states and {self.transitions:,} transitions>"

    def _repr_html_(self) -> str:
        outline = self._outline
        facts = {
            "states": f"{self.states:,}",
            "transitions": f"{self.transitions:,}",
            "initial": self.initial
            if isinstance(self.initial, str)
            else f"{self.initial:,} states",
            "names": first_few(self.names or ()),
            "variables": "" if self.names else first_few(outline.variables),
            "labels": first_few(outline.labels),
            "rewards": first_few(outline.rewards),
        }
        return html.facts(f"{'Discrete' if outline.discrete else 'Continuous'}-time chain", facts)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, failure: object, traceback: object) -> None:
        # An exception of the script's own may have struck this rank alone.
        if failure is None or self._job.size == 1:
            self.close()

    def __copy__(self) -> Self:
        """Return the same chain, with the same memory."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy

    def __getstate__(self) -> dict[str, Any]:
        if self._job.size > 1:
            raise WavefrontError(
                f"a chain that is spread over {self._job.size} ranks cannot be pickled or "
                "deep-copied, since no rank can use it alone. For a chain of this process alone, "
                "make it with comm=MPI.COMM_SELF"
            )
        return {**vars(self), "_job": None, "_session": self._lead(Session.packed)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        job = Job.alone()
        session = run_collective(job, lambda: Session.unpacked(job, state["_session"]))
        vars(self).update(state, _job=job, _session=session)

    @property
    def states(self) -> int:
        """The number of states. For an infinite chain, that of the latest cut."""
        return self._outline.size.states

    @property
    def transitions(self) -> int:
        """The number of pairs of different states with a positive rate."""
        return self._outline.size.transitions

    @property
    def initial(self) -> str | int:
        """The state that results are for, as text. Of several initial states, their count."""
        return self._outline.size.initial

    @cached_property
    def names(self) -> list[str] | None:
        """The states' names, in order. None if the states have only numbers or variables."""
        return cast("list[str] | None", pickle.loads(self._outline.names))

    @property
    def labels(self) -> list[str]:
        """What a property may cite in quotes: the labels, and then the states' names."""
        return [*self._outline.labels, *(self.names or ())]

    def check(
        self,
        property: str,
        *,
        constants: Mapping[str, Given] | None = None,
        **options: Unpack[SolverOptions],
    ) -> Result:
        """Answer a property, such as ``S=? [ "up" ]``, for the initial state.

        Raises NotConvergedError if the tolerance is not met; its `result` has the last figures.
        """
        results = self._answers(lambda: asked_for([property]), constants or {}, options)
        if len(results) != 1:
            raise InputError(f"check takes one property, not {len(results)}; check_all takes more")
        _require_converged(results, results[0])
        return results[0]

    def check_all(
        self,
        properties: Iterable[str] = (),
        *,
        file: FileName | None = None,
        constants: Mapping[str, Given] | None = None,
        **options: Unpack[SolverOptions],
    ) -> list[Result]:
        """Answer the properties of a PRISM property file, and then those given as text.

        Long-run properties share one solve, and time points one pass. `constants` are those of
        the properties. If one does not converge, the error's `result` lists all results.
        """
        results = self._answers(lambda: asked_for(properties, file), constants or {}, options)
        _require_converged(results, results)
        return results

    def check_states(
        self,
        property: str,
        *,
        constants: Mapping[str, Given] | None = None,
        **options: Unpack[SolverOptions],
    ) -> StateValues:
        """Answer a property for every state. The values stay on the ranks.

        Raises NotConvergedError unless each is within the tolerance, and each threshold decided.
        """
        asked: list[Property] = []  # stays empty on the other ranks

        def solve(session: Session) -> tuple[Settings, Estimate, bool, str]:
            with solving(self._job, options) as (settings, progress):
                if settings.derivatives:
                    raise InputError("derivatives are for the initial state: use check")
                asked.extend(_properties(session, asked_for([property]), constants or {}))
                if len(asked) != 1:
                    raise InputError(f"check_states takes one property, not {len(asked)}")
                ((_, estimate),) = session.state_values(asked, settings, progress)
            return settings, estimate, asked[0].formula.type is Type.BOOL, label(asked[0])

        values = StateValues(self, asked, *(found := self._lead(solve)))
        if not values.converged:
            raise NotConvergedError(f"{property} did not converge: {found[1].note}", values)
        return values

    def mean_time_to(self, target: str, **options: Unpack[SolverOptions]) -> Result:
        """Return the mean time until the condition `target`, such as ``'"down"'``, first holds."""
        if not isinstance(target, str):
            raise InputError("""the target must be a condition, such as '"down"' or 'state=3'""")
        return self.check(f"T=? [ F {target} ]", **options)

    def steady_state(self, **options: Unpack[SolverOptions]) -> SteadyState:
        """Solve for the long-run distribution from the initial state. It stays on the ranks."""

        def solve(session: Session) -> tuple[Settings, Estimate]:
            with solving(self._job, options) as (settings, progress):
                if settings.certify or settings.derivatives:
                    raise InputError("bounds and derivatives are for properties: use check")
                return settings, session.stationary(settings, progress).estimate

        settings, estimate = self._resizing(solve)
        steady = SteadyState(self, settings, estimate)
        if not estimate.converged:
            raise NotConvergedError(f"the steady state did not converge: {estimate.note}", steady)
        return steady

    def distribution_at(
        self, time: float, **options: Unpack[SolverOptions]
    ) -> TransientDistribution:
        """Solve for the distribution at a time, or after so many steps. It stays on the ranks."""

        def solve(session: Session) -> tuple[Settings, Estimate]:
            with solving(self._job, options) as (settings, progress):
                if settings.certify or settings.derivatives:
                    raise InputError("bounds and derivatives are for properties: use check")
                if time is None:
                    raise InputError("distribution_at needs a time; steady_state takes none")
                return settings, session.probabilities(settings, time, progress)[1]

        settings, estimate = self._resizing(solve)
        found = TransientDistribution(self, time, settings, estimate)
        if not estimate.converged:
            raise NotConvergedError(f"the distribution did not converge: {estimate.note}", found)
        return found

    def state_values(self) -> dict[str, Ints]:
        """Return each variable's value in every state. A boolean has 0 and 1."""
        return self._lead(lambda session: variable_values(session.space))

    def classes(self) -> Classes:
        """Return the pair `bottom`, a list of each bottom component's states, and `transient`.

        A state is given as in the index of `to_pandas`. Those that are never reached count too.
        """
        return self._lead(lambda session: classes_of(session.whole("classes")))

    def draw(self, path: FileName | None = None) -> Figure:
        """Draw the state diagram, with its rates and long-run probabilities, and return the figure.

        An initial state has a thick border. With `path`, the picture is also saved. A chain of
        more than 30 states raises TooLargeError.
        """
        from wavefront.display.diagram import MOST_STATES

        self._lead(lambda session: session.require_finite("a diagram"))
        if self.states > MOST_STATES:
            cause = f"a diagram shows at most {MOST_STATES} states, not {self.states:,}"
            raise TooLargeError(f"{cause}; steady_state().plot() draws the likeliest")
        probabilities = self.steady_state().to_numpy()
        graph = self._lead(lambda session: Graph.of(session.space))
        return self._picture(path, lambda name: graph.draw(name, probabilities))

    def to_scipy(self) -> csr_array:
        """Return the generator, expanded: a row holds the rates out of a state, and sums to 0."""
        from wavefront.explicit.rearranged import to_scipy

        return self._lead(lambda session: to_scipy(session.whole("to_scipy")))

    def export(self, path: FileName) -> None:
        """Write the chain as `.mtx`, `.npz`, `.umb`, or `.tra` with its companions."""
        self._lead(lambda session: session.export_chain(file_name(path)))

    def close(self) -> None:
        """Free the vectors and the ranks' shares of the matrix. A later call sets them up again."""
        self._lead(Session.close)

    def _answers(
        self,
        asked: Callable[[], PropertySource],
        constants: Mapping[str, Given],
        options: SolverOptions,
    ) -> list[Result]:
        def answer(session: Session) -> list[Result]:
            with solving(self._job, options) as (settings, progress):
                return session.check(_properties(session, asked(), constants), settings, progress)

        return self._resizing(answer)

    def _resizing(self, action: Callable[[Session], Answer]) -> Answer:
        """Collective: like `_lead`. An infinite chain then has the size of the latest cut."""
        own = cast(Session, self._session)
        found, size = run_collective(self._job, lambda: (action(own), own.box and own.size()))
        if size:
            self._outline = replace(self._outline, size=size)
        return found

    def _picture(self, path: FileName | None, draw: Callable[[str | None], Figure]) -> Figure:
        """Collective: give every rank the figure. The first saves it."""
        saved: list[Figure] = []  # stays empty on the other ranks

        def save(session: Session) -> None:
            if path is not None:
                session.inputs.check_outputs([("the picture", file_name(path))])
                saved.append(draw(picture_name(path)))

        self._lead(save)
        return saved[0] if saved else draw(None)

    def _lead(self, action: Callable[[Session], Answer]) -> Answer:
        """Collective: call `action` on the first rank, which alone has a session."""
        return run_collective(self._job, lambda: action(cast(Session, self._session)))


class _Distributed(ABC):
    """A number for each state, which the ranks keep, and the evidence for them."""

    _heading = "probability"

    def __init__(self, chain: Chain, settings: Settings, estimate: Estimate) -> None:
        self._chain, self._settings = chain, settings
        self._states = chain.states
        self._gathered: Floats | None = None
        self.converged: bool = estimate.converged
        """False only in the `result` of a NotConvergedError."""
        self.error_estimate: float | None = estimate.error
        """The relative error. It is an estimate, not a bound."""
        self.evidence: str = estimate.evidence
        """Why the numbers can be trusted, as for a `Result`."""
        self.method: str = estimate.method
        self.sweeps: int = estimate.sweeps

    def __repr__(self) -> str:
        outcome = "" if self.converged else ", not converged"
        return f"<{type(self).__name__} of {self._states:,} states by {self.method}{outcome}>"

    def _repr_html_(self) -> str | None:
        """Showing is no collective call, so a chain on several ranks has only its `repr`."""
        chain = self._chain
        if chain._job.size > 1 or self._states > _SOON_GATHERED or not self.converged:
            return None
        rows = [
            (name, str(x).lower() if isinstance(x, bool) else significant(x, self.error_estimate))
            for name, x in self._foremost()
        ]
        caption = f"{self._extent(len(rows))} ({self.evidence})"
        return html.table(caption, ("state", self._heading), rows)

    def __getstate__(self) -> dict[str, Any]:
        """Spare the process that receives it the solve. A chain on ranks refuses for itself."""
        alone = self._chain._job.size == 1
        return {**vars(self), "_gathered": self.to_numpy() if alone else None}

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(self.to_numpy(), dtype)

    def to_numpy(self) -> Floats:
        """Gather the numbers on every rank, in the order of `Chain.state_values`."""
        if self._gathered is not None:
            return self._gathered.copy()

        def gather(session: Session) -> Floats:
            require_memory(32 * self._chain.states, "gathering the vector")
            vector = self._vector(session)
            return in_users_order(session.analysis(self._settings).space, vector.to_numpy())

        return self._chain._lead(gather)

    def to_pandas(self) -> Any:
        """Gather the numbers as a Series, indexed by the states' names or else their variables."""
        values = self.to_numpy()
        columns = self._chain._lead(lambda session: key_columns(self._space(session)))
        pandas = optional("pandas", "to_pandas")
        return pandas.Series(values, index_of(pandas, columns), name=self._heading)

    def plot(self, path: FileName | None = None) -> Figure:
        """Draw a bar for each state, or for the 20 with the largest numbers, and return the figure.

        With `path`, the picture is also saved.
        """
        bars = [(name, float(value)) for name, value in self._foremost()]
        title = self._extent(len(bars)) + ", not converged" * (not self.converged)
        return self._chain._picture(path, lambda name: draw_bars(name, title, self._heading, bars))

    def _foremost(self) -> list[tuple[str, Any]]:
        """Name the states with the largest numbers, in the user's order."""
        values = self.to_numpy()
        best = np.sort(np.argsort(-values.astype(float), kind="stable")[:MOST_BARS])
        names = self._chain._lead(lambda session: written(self._space(session), best.tolist()))
        return list(zip(names, values[best].tolist(), strict=True))

    def _space(self, session: Session) -> StateSpace:
        if session.box:  # an infinite chain may since have been cut elsewhere
            self._vector(session)
        return session.space

    def _extent(self, shown: int) -> str:
        count = self._states
        return f"The {shown} largest of {count:,} states" if shown < count else "All states"

    @abstractmethod
    def _vector(self, session: Session) -> Vector:
        """Return the vector, solving for it again if another has replaced it."""


class SteadyState(_Distributed):
    """A long-run distribution, and the evidence for it.

    The ranks keep one such vector for a chain. If a later solve has replaced it, `to_numpy` and
    `export` first solve for it again. A copy or a pickle has the probabilities with it.
    """

    def export(self, path: FileName) -> None:
        """Write the probabilities as `.csv` or `.npy`, without gathering them."""
        self._chain._lead(lambda session: session.export_vector(file_name(path), self._settings))

    def _vector(self, session: Session) -> Vector:
        return session.stationary(self._settings).vector


class TransientDistribution(_Distributed):
    """The distribution at `time`, kept as a `SteadyState` is. Its error is in the 1-norm."""

    def __init__(self, chain: Chain, time: float, settings: Settings, estimate: Estimate) -> None:
        super().__init__(chain, settings, estimate)
        self.time = time

    def export(self, path: FileName) -> None:
        """Write the probabilities as `.csv` or `.npy`, without gathering them."""
        settings, time = self._settings, self.time
        self._chain._lead(lambda session: session.export_vector(file_name(path), settings, time))

    def _vector(self, session: Session) -> Vector:
        return session.probabilities(self._settings, self.time)[0]


class StateValues(_Distributed):
    """A property's value from every state, kept as a `SteadyState` is.

    `error_estimate` is that of the least accurate state. A threshold gives booleans.
    """

    def __init__(
        self,
        chain: Chain,
        asked: list[Property],
        settings: Settings,
        estimate: Estimate,
        truth: bool,
        heading: str,
    ) -> None:
        super().__init__(chain, settings, estimate)
        self._asked, self._truth, self._heading = asked, truth, heading

    def to_numpy(self) -> Any:
        """Gather the values on every rank. If some are undecided, those have 0.5."""
        values = super().to_numpy()
        return values.astype(bool) if self._truth and self.converged else values

    def export(self, path: FileName) -> None:
        """Write the values as `.csv` or `.npy`, without gathering them."""
        asked, settings = self._asked, self._settings
        self._chain._lead(lambda session: session.export_values(file_name(path), asked, settings))

    def _vector(self, session: Session) -> Vector:
        return session.state_values(self._asked, self._settings)[0][0]


def run_collective(job: Job, action: Callable[[], Answer]) -> Answer:
    """Run a user's call on the first rank. A failure that has its message needs no traceback."""
    try:
        return job.lead(action)
    except WavefrontError as failure:
        raise failure.with_traceback(None) from None


@contextmanager
def solving(job: Job, options: SolverOptions) -> Iterator[tuple[Settings, ProgressLine]]:
    """Yield the settings that a user's options ask for, and the monitor."""
    settings = validated(Settings, {k: v for k, v in options.items() if k != "progress"})
    progress = ProgressLine(job, quiet=not options.get("progress"))
    try:
        yield settings, progress
    finally:
        progress.clear()
    progress.finish()


def asked_for(properties: Any, file: FileName | None = None) -> PropertySource:
    """Return a user's property or properties, with those of a file."""
    several = isinstance(properties, Iterable) and not isinstance(properties, str)
    texts = list(properties) if several else [properties]
    for text in texts:
        if not isinstance(text, str):
            raise InputError(f"a property must be one string, not {text!r}")
    return PropertySource(texts, [] if file is None else [file_name(file)])


def picture_name(path: FileName | None) -> str | None:
    """Return where a user wants a picture saved, if anywhere, or raise InputError."""
    if path is None:
        return None
    check_plot_path(name := file_name(path))
    return name


def file_name(path: object) -> str:
    """Return a user's path as text, with `~` expanded, or raise InputError."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a file's name, not {reprlib.repr(path)}")
    return os.path.expanduser(os.fspath(path))


def require_mapping(name: str, given: object, example: str) -> None:
    """Raise InputError unless the argument `name` is a dictionary or None."""
    if given is not None and not hasattr(given, "items"):
        raise InputError(f"{name} must be a dictionary by name, such as {example}")


def _properties(
    session: Session, asked: PropertySource, constants: Mapping[str, Given]
) -> list[Property]:
    require_mapping("constants", constants, '{"T": 10}')
    if fixed := sorted(set(constants) & set(session.scope.constants)):
        raise InputError(f"{fixed[0]} is a constant of the model; give it to load")
    session.inputs.add(asked.paths)
    properties: list[Property] = []
    for each in asked.read(session.scope, constants):
        if isinstance(each, Unsupported):
            raise InputError(each.reason)
        properties.append(each)
    return properties


def _require_converged(results: Sequence[Result], carried: object) -> None:
    for result in results:
        if not result.converged:
            raise NotConvergedError(f"{result.property} did not converge: {result.note}", carried)
