"""What a property asks of a chain.

A `reward` is an index into the scope's reward structures. In discrete time, times count steps, and
an interval holds both its ends. A condition with queries of its own is a `Nested`, as a whole.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from enum import Enum

from wavefront.errors import Place
from wavefront.language.expressions import (
    Answer,
    Expression,
    Label,
    Literal,
    Type,
)

_TRUE = Literal(Type.BOOL, True)


@dataclass(frozen=True, slots=True, eq=False)
class LongRunProbability:
    """The share of time in which a condition holds in the long run: ``S=? [ condition ]``."""

    condition: Expression


@dataclass(frozen=True, slots=True, eq=False)
class LongRunReward:
    """The mean reward per unit of time in the long run: ``R=? [ S ]``."""

    reward: int


@dataclass(frozen=True, slots=True, eq=False)
class RewardUntil:
    """The mean reward, or time if `reward` is None, until a target: ``R=? [ F target ]``."""

    reward: int | None
    target: Expression


@dataclass(frozen=True, slots=True, eq=False)
class Until:
    """The chance to reach a target while `hold` holds: ``P=? [ hold U[start,end] target ]``."""

    hold: Expression
    target: Expression
    start: float = 0.0
    end: float = math.inf


@dataclass(frozen=True, slots=True, eq=False)
class Always:
    """The chance that a condition holds throughout: ``P=? [ G[start,end] condition ]``.

    With `release` it need hold no longer once that has held: ``release R[start,end] condition``.
    """

    condition: Expression
    start: float = 0.0
    end: float = math.inf
    release: Expression | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Next:
    """The chance that the next transition, self-loops included, meets a condition: ``X``."""

    condition: Expression


Path = Until | Always | Next


@dataclass(frozen=True, slots=True, eq=False)
class Quantified:
    """Whether some path, or every one, is of this kind: ``E [ path ]``, ``A [ path ]``."""

    universal: bool
    path: Path  # without a bound on time


@dataclass(frozen=True, slots=True, eq=False)
class InstantReward:
    """The mean rate of reward at a time: ``R=? [ I=time ]``."""

    reward: int
    time: float


@dataclass(frozen=True, slots=True, eq=False)
class CumulativeReward:
    """The mean reward up to a time: ``R=? [ C<=time ]``."""

    reward: int
    time: float


@dataclass(frozen=True, slots=True, eq=False)
class TotalReward:
    """The mean reward over all time: ``R=? [ C ]``."""

    reward: int


class Reduction(Enum):
    """What a filter makes of the values in its states."""

    MIN = "min"
    MAX = "max"
    RANGE = "range"  # both; only a whole property can be one
    SUM = "sum"
    AVERAGE = "avg"
    COUNT = "count"
    FORALL = "forall"
    EXISTS = "exists"
    STATE = "state"  # the value in the only one
    FIRST = "first"
    # These still depend on the state.
    ARGMIN = "argmin"
    ARGMAX = "argmax"
    PRINT = "print"
    PRINT_ALL = "printall"


@dataclass(frozen=True, slots=True, eq=False)
class Filter:
    """A property's values in some states, reduced: ``filter(reduction, operand, states)``."""

    reduction: Reduction
    operand: Property
    states: Expression = _TRUE
    place: Place | None = None

    @property
    def type(self) -> Type:
        if self.reduction in (Reduction.ARGMIN, Reduction.ARGMAX):
            return Type.BOOL
        own = {Reduction.COUNT: Type.INT, Reduction.AVERAGE: Type.DOUBLE}
        return own.get(self.reduction, self.operand.formula.type)

    @property
    def is_constant(self) -> bool:
        """Whether it has one value for all states."""
        varying = Reduction.ARGMIN, Reduction.ARGMAX, Reduction.PRINT, Reduction.PRINT_ALL
        return self.reduction not in varying


Query = (
    LongRunProbability
    | LongRunReward
    | RewardUntil
    | Until
    | Always
    | InstantReward
    | CumulativeReward
    | TotalReward
    | Next
    | Quantified
    | Filter
)


@dataclass(frozen=True, slots=True, eq=False)
class Property:
    """A user's question: one query, or arithmetic or a threshold on the answers to some."""

    text: str
    name: str | None
    queries: tuple[Query, ...]
    formula: Expression  # an `Answer` in it has its query's type; it may read the state too

    @staticmethod
    def of(query: Query, text: str = "", name: str | None = None) -> Property:
        """Return the property that asks for just this query."""
        return Property(text, name, (query,), Answer(0, type_of(query)))

    @property
    def sole(self) -> Query | None:
        """The query, if its answer is all that is asked."""
        return self.queries[self.formula.query] if isinstance(self.formula, Answer) else None


@dataclass(frozen=True, slots=True, eq=False)
class Nested(Label):
    """The states in which a property with a truth value holds, as the condition of a query."""

    operand: Property = field(kw_only=True)


@dataclass(frozen=True, slots=True)
class Unsupported:
    """A property outside the forms above. `reason` names its place and the form."""

    text: str
    name: str | None
    reason: str


def type_of(query: Query) -> Type:
    """Return the type of a query's answer."""
    if isinstance(query, Filter):
        return query.type
    return Type.BOOL if isinstance(query, Quantified) else Type.DOUBLE


def is_probability(query: Query) -> bool:
    """Whether the answer is a probability."""
    return isinstance(query, LongRunProbability | Path)


def is_timed(query: Query) -> bool:
    """Whether the query has a bound on time."""
    if isinstance(query, Until | Always):
        return query.start > 0 or query.end < math.inf
    return isinstance(query, InstantReward | CumulativeReward)


def conditions(query: Query) -> dict[str, Expression]:
    """Return the query's own conditions, by the names of their fields."""
    parts = {each.name: getattr(query, each.name) for each in fields(query)}
    return {name: part for name, part in parts.items() if isinstance(part, Expression)}
