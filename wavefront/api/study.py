"""Parameter studies: answering properties at each point of a grid of constants."""

from __future__ import annotations

import gc
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from wavefront.api.session import Session
from wavefront.api.size import Size
from wavefront.api.source import PropertySource, Source
from wavefront.checking.check import no_derivative
from wavefront.checking.result import Result
from wavefront.display.progress import ProgressLine
from wavefront.errors import InputError, NotConvergedError, Place, TooLargeError, WavefrontError
from wavefront.language import walk
from wavefront.language.expressions import Expression
from wavefront.language.model import Model
from wavefront.language.prism.properties import default_properties
from wavefront.language.prism.resolver import Given, given_constant
from wavefront.language.queries import Property, Unsupported
from wavefront.matrix.space import StateSpace
from wavefront.measures.warm import WarmStart
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Distribution, Settings
from wavefront.solvers.driver.monitor import Monitor
from wavefront.util.units import counted

MOST_POINTS = 100_000

_KINDS = InputError, NotConvergedError, TooLargeError, WavefrontError
_MOST_MESSAGES = 10
_MOST_NAMED_STATES = 20  # each state's name is a label, but a long list of them helps nobody


@dataclass
class Point:
    """A point of a study: one value for each constant, and its results so far."""

    constants: dict[str, str]
    properties: list[Property] = field(default_factory=list)
    unsupported: list[Unsupported] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)  # as `properties`, once answered
    size: Size | None = None
    failure: WavefrontError | None = None

    def by_note(self, converged: bool) -> dict[str, list[str]]:
        """List the properties that did converge, or did not, under each different note."""
        labels: dict[str, list[str]] = {}
        for asked, result in zip(self.properties, self.results, strict=False):
            if result.converged == converged:
                labels.setdefault(result.note, []).append(label(asked))
        return labels

    def failures(self) -> list[WavefrontError]:
        """List what went wrong, bad input first."""
        found: list[WavefrontError] = [self.failure] if self.failure else []
        found += [InputError(each.reason) for each in self.unsupported]
        for note, labels in self.by_note(converged=False).items():
            found.append(NotConvergedError(f"no answer to {several(labels)}: {note}"))
        return found


class Study:
    """A model, its properties and the points at which to answer them.

    A constant with a list of values is varied. Without any, there is a single point.
    """

    def __init__(
        self,
        source: Source,
        asked: PropertySource,
        constants: Mapping[str, str | list[str]],
        settings: Settings,
        distribution: Distribution,
    ) -> None:
        self.source, self.asked = source, asked
        self.settings, self.distribution = settings, distribution
        self.varied = [name for name, values in constants.items() if isinstance(values, list)]
        self._of_properties = [name for name in constants if asked and name not in source.constants]
        axes = [values if isinstance(values, list) else [values] for values in constants.values()]
        self.points = [
            Point(dict(zip(constants, at, strict=True))) for at in itertools.product(*axes)
        ]
        self._opened: tuple[dict[str, str], Model | StateSpace] | None = None
        self.seconds_solving = 0.0

    def run(self, job: Job, progress: ProgressLine) -> None:
        """Answer every point. A failure is kept with the points that it hits."""
        done, warm = 0, WarmStart()
        for origin, points in self.chains():
            progress.subject = self._where(points)
            progress.show(f"{done:,} of {len(self.points):,} points done")
            done += len(points)
            with Session(job, origin, self.distribution, warm) as session:
                answer(session, points, self.settings, progress)
            self.seconds_solving += session.seconds["solve"]
            del session
            gc.collect(1)  # collections may be rare, and a cycle may hold large arrays
        warm.close()

    def failures(self) -> list[WavefrontError]:
        """List each different failure once, with the points that it hit."""
        hit: dict[str, tuple[WavefrontError, list[Point]]] = {}
        for point in self.points:
            for failure in point.failures():
                hit.setdefault(str(failure), (failure, []))[1].append(point)
        found = []
        for failure, points in sorted(hit.values(), key=lambda each: each[0].exit_status):
            others = f" and {counted(len(points) - 1, 'more point')}" if len(points) > 1 else ""
            where = f"at {self._where(points[:1])}{others}: " * (len(points) < len(self.points))
            kind = next(each for each in _KINDS if isinstance(failure, each))
            found.append(kind(f"{where}{failure}"))
        if (left := len(found) - _MOST_MESSAGES) > 0:
            more = f"and {counted(left, 'more failure')}; --json or to_pandas lists all"
            found[_MOST_MESSAGES:] = [WavefrontError(more)]
        return found

    def prepare(self, point: Point) -> Model | StateSpace:
        """Check the model and the properties at a point, before any states are built."""
        own = {name: point.constants[name] for name in self._of_properties}
        others = {name: value for name, value in point.constants.items() if name not in own}
        if self._opened is None or self._opened[0] != others:
            self._opened = (others, self.source.open(others, self.distribution.blocks))
        origin = self._opened[1]
        if not self.asked and not origin.scope.properties:
            point.properties = _defaults(origin)
            return origin
        parsed = [*map(self._admitted, self.asked.read(origin.scope, own))]
        if not parsed:
            raise InputError("there is no property", Place(", ".join(self.asked.paths) or "-p"))
        point.properties = [each for each in parsed if isinstance(each, Property)]
        point.unsupported = [each for each in parsed if isinstance(each, Unsupported)]
        return origin

    def chains(self) -> Iterator[tuple[Model | StateSpace, list[Point]]]:
        """Yield each different chain with its points, such as all points of a range of times."""
        groups: dict[tuple[str, ...], list[Point]] = {}
        shaping: list[str] | None = None
        for point in self.points:
            if shaping is None:
                if (origin := self._attempt(point)) is None:
                    continue
                shaping = sorted(_shaping_constants(origin).intersection(self.varied))
            groups.setdefault(tuple(point.constants[name] for name in shaping), []).append(point)
        for points in groups.values():
            origin, ready = None, []
            for point in points:
                if (opened := self._attempt(point)) is not None and point.properties:
                    origin = opened
                    ready.append(point)
            if origin is not None:
                yield origin, ready

    def _where(self, points: Sequence[Point]) -> str:
        """Name the values of the varied constants that these points share."""
        values = ({point.constants[name] for point in points} for name in self.varied)
        pairs = zip(self.varied, values, strict=True)
        return ", ".join(f"{name}={min(shared)}" for name, shared in pairs if len(shared) == 1)

    def _admitted(self, parsed: Property | Unsupported) -> Property | Unsupported:
        """A property without a derivative is refused alone, like one of an unknown form."""
        names = self.settings.derivatives
        if isinstance(parsed, Property) and (refusal := no_derivative(parsed, names)):
            return Unsupported(parsed.text, parsed.name, refusal)
        return parsed

    def _attempt(self, point: Point) -> Model | StateSpace | None:
        try:
            origin = self.prepare(point)
            if not point.properties and not point.unsupported:
                cause = "a study needs a property (-p), since there is no label or reward structure"
                raise InputError(cause, Place(self.source.name))
        except (InputError, TooLargeError) as failure:
            point.failure = failure.detached()
            return None
        return origin


def answer(session: Session, points: Sequence[Point], settings: Settings, monitor: Monitor) -> None:
    """Answer the points of one chain together. A failure is kept with the points that it hits."""
    size = None
    try:
        size = session.size(settings)
        for point in points:
            point.size = size
        properties = [each for point in points for each in point.properties]
        results = iter(session.check(properties, settings, monitor))
        for point in points:
            point.results, point.failure = [next(results) for _ in point.properties], None
            point.size = session.size(settings, point.results) if session.box else size
        return
    except (InputError, TooLargeError) as failure:
        for point in points:
            point.failure = failure.detached()
    if size and len(points) > 1:  # the chain was built, so the fault may be one point's alone
        for point in points:
            answer(session, [point], settings, monitor)


def label(asked: Property) -> str:
    """Return a property's name, or else its text on one line."""
    return asked.name or " ".join(asked.text.split())


def several(labels: Sequence[str]) -> str:
    """Name the first property, and count the others."""
    return labels[0] + (f" and {len(labels) - 1} more" if len(labels) > 1 else "")


def titled(model: str, constants: Mapping[str, str | list[str]]) -> str:
    """Name a model with the constants that were given one value."""
    fixed = [f"{name}={value}" for name, value in constants.items() if isinstance(value, str)]
    return f"{model} ({', '.join(fixed)})" if fixed else model


def text_of(name: str, given: Given) -> str:
    """Write one of a varied constant's values, which may be an expression, as a plain literal."""
    return repr(given_constant(name, given).value).lower()


def value_of(text: str) -> float:
    """Read one of a varied constant's values."""
    if text in ("true", "false"):
        return text == "true"
    return int(text) if text.lstrip("-").isdecimal() else float(text)


def _defaults(origin: Model | StateSpace) -> list[Property]:
    """Ask for the long-run value of every label and reward structure."""
    scope = origin.scope
    if not isinstance(origin, Model):
        from wavefront.explicit.rearranged import state_names

        if len(names := set(state_names(origin) or ())) > _MOST_NAMED_STATES:
            labels = {name: scope.labels[name] for name in scope.labels if name not in names}
            scope = replace(scope, labels=labels)
    return default_properties(scope)


def _shaping_constants(origin: Model | StateSpace) -> frozenset[str]:
    """Name the constants on which states, rates or rewards depend."""
    if not isinstance(origin, Model):
        return frozenset()
    expressions: list[Expression] = []
    for item in itertools.chain(*origin.rewards):
        expressions += [item.guard, item.value]
    expressions += [branch.rate for branch in origin.branches()]
    return origin.structural | walk.constants(*expressions)
