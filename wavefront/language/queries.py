"""What a property asks of a chain. A `reward` is an index into the scope's reward structures."""

from __future__ import annotations

import math
from dataclasses import dataclass

from wavefront.language.expressions import Expression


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
    """The chance that a condition holds throughout: ``P=? [ G[start,end] condition ]``."""

    condition: Expression
    start: float = 0.0
    end: float = math.inf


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


Query = (
    LongRunProbability
    | LongRunReward
    | RewardUntil
    | Until
    | Always
    | InstantReward
    | CumulativeReward
)


@dataclass(frozen=True, slots=True, eq=False)
class Property:
    """A user's question: one query, or arithmetic or a threshold on the answers to some."""

    text: str
    name: str | None
    queries: tuple[Query, ...]
    formula: Expression


@dataclass(frozen=True, slots=True)
class Unsupported:
    """A property outside the forms above. `reason` names its place and the form."""

    text: str
    name: str | None
    reason: str
