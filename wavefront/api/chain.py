"""The public classes `Chain`, `SteadyState` and `StateValues`. Every rank makes each call."""

from __future__ import annotations

import os
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypedDict, TypeVar, Unpack, cast

import numpy as np

from wavefront.api.session import Session, Size
from wavefront.api.source import PropertySource
from wavefront.errors import InputError, NotConvergedError, WavefrontError
from wavefront.language.expressions import Type
from wavefront.language.prism.resolver import Given
from wavefront.language.queries import Property, Unsupported
from wavefront.matrix.ragged import slices
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Method, Order, Settings, Stop, validated
from wavefront.util.atomic import FileName
from wavefront.util.memory import require_memory

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from wavefront.checking.result import Result
    from wavefront.matrix.space import StateSpace
    from wavefront.measures.estimate import Estimate
    from wavefront.parallel.engine import Vector
    from wavefront.util.arrays import Floats, Ints

Answer = TypeVar("Answer")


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


class Chain:
    """A Markov chain, from `load` or `from_matrix`.

    Vectors and matrices list the states in lexicographic order of the declared variables, or in
    an explicit chain's own order. A `with` block, or `close`, frees the ranks' memory. Unless
    it is spread over ranks, a chain may be copied, pickled, forked and shared by threads.
    """

    def __init__(self, job: Job, session: Session | None, size: Size) -> None:
        self._job, self._session, self._size = job, session, size

    def __repr__(self) -> str:
        return f"<Chain of {self.states:,} states and {self.transitions:,} transitions>"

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
        """The number of states."""
        return self._size.states

    @property
    def transitions(self) -> int:
        """The number of pairs of different states with a positive rate."""
        return self._size.transitions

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
        results = self._answers(PropertySource([property]), constants or {}, options)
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
        several = isinstance(properties, Iterable) and not isinstance(properties, str)
        texts: list[Any] = list(properties) if several else [properties]
        asked = PropertySource(texts, [] if file is None else [file_name(file)])
        results = self._answers(asked, constants or {}, options)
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

        def solve(session: Session) -> tuple[Settings, Estimate, bool]:
            settings = validated(Settings, options)
            if settings.derivatives:
                raise InputError("derivatives are for the initial state: use check")
            asked.extend(_properties(session, PropertySource([property]), constants or {}))
            if len(asked) != 1:
                raise InputError(f"check_states takes one property, not {len(asked)}")
            ((_, estimate),) = session.state_values(asked, settings)
            return settings, estimate, asked[0].formula.type is Type.BOOL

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
            settings = validated(Settings, options)
            if settings.certify or settings.derivatives:
                raise InputError("bounds and derivatives are for properties: use check")
            return settings, session.stationary(settings).estimate

        settings, estimate = self._lead(solve)
        steady = SteadyState(self, settings, estimate)
        if not estimate.converged:
            raise NotConvergedError(f"the steady state did not converge: {estimate.note}", steady)
        return steady

    def state_values(self) -> dict[str, Ints]:
        """Return each variable's value in every state. A boolean has 0 and 1."""

        def list_states(session: Session) -> dict[str, Ints]:
            space, names = session.space, [variable.name for variable in session.scope.variables]
            require_memory(24 * (len(names) + 1) * self.states, "listing the states")
            columns = _in_users_order(space, space.values(np.arange(self.states))).T
            return dict(zip(names, columns, strict=True))

        return self._lead(list_states)

    def to_scipy(self) -> csr_array:
        """Return the generator, expanded: a row holds the rates out of a state, and sums to 0."""
        from wavefront.explicit.rearranged import to_scipy

        return self._lead(lambda session: to_scipy(session.space))

    def export(self, path: FileName) -> None:
        """Write the chain as `.mtx`, `.npz`, `.umb`, or `.tra` with its companions."""
        self._lead(lambda session: session.export_chain(file_name(path)))

    def close(self) -> None:
        """Free the vectors and the ranks' shares of the matrix. A later call sets them up again."""
        self._lead(Session.close)

    def _answers(
        self, asked: PropertySource, constants: Mapping[str, Given], options: SolverOptions
    ) -> list[Result]:
        def answer(session: Session) -> list[Result]:
            settings = validated(Settings, options)
            return session.check(_properties(session, asked, constants), settings)

        return self._lead(answer)

    def _lead(self, action: Callable[[Session], Answer]) -> Answer:
        """Collective: call `action` on the first rank, which alone has a session."""
        return run_collective(self._job, lambda: action(cast(Session, self._session)))


class _Distributed(ABC):
    """A number for each state, which the ranks keep, and the evidence for them."""

    def __init__(self, chain: Chain, settings: Settings, estimate: Estimate) -> None:
        self._chain, self._settings = chain, settings
        self._gathered: Floats | None = None
        self.converged: bool = estimate.converged
        self.error_estimate: float | None = estimate.error  # relative; not a bound
        self.evidence: str = estimate.evidence
        self.method: str = estimate.method
        self.sweeps: int = estimate.sweeps

    def __repr__(self) -> str:
        outcome = "" if self.converged else ", not converged"
        return f"<{type(self).__name__} of {self._chain.states:,} states by {self.method}{outcome}>"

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
            return _in_users_order(session.analysis(self._settings).space, vector.to_numpy())

        return self._chain._lead(gather)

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
    ) -> None:
        super().__init__(chain, settings, estimate)
        self._asked, self._truth = asked, truth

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
    for text in asked.texts:
        if not isinstance(text, str):
            raise InputError(f"a property must be one string, not {text!r}")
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


def _in_users_order(space: StateSpace, by_index: Any) -> Any:
    ordered = np.empty_like(by_index)
    for indices in slices(len(by_index), 1 << 18):  # a position takes a row of values to find
        ordered[space.positions(indices)] = by_index[indices]
    return ordered
