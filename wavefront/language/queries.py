"""What a property asks of a chain. A `reward` is an index into the scope's reward structures."""

from __future__ import annotations

import math
from dataclasses import dataclass

from wavefront.language.expressions import Expression


@dataclass(frozen=True, slots=True, eq=False)
class LongRunProbability:
    """``S=? [ condition ]``"""

    condition: Expression


@dataclass(frozen=True, slots=True, eq=False)
class LongRunReward:
    """``R=? [ S ]``"""

    reward: int


@dataclass(frozen=True, slots=True, eq=False)
class RewardUntil:
    """``R=? [ F target ]``, or ``T=? [ F target ]`` if `reward` is None."""

    reward: int | None
    target: Expression


@dataclass(frozen=True, slots=True, eq=False)
class Until:
    """``P=? [ hold U[start,end] target ]``. For ``F``, `hold` is true."""

    hold: Expression
    target: Expression
    start: float = 0.0
    end: float = math.inf


@dataclass(frozen=True, slots=True, eq=False)
class Always:
    """``P=? [ G[start,end] condition ]``"""

    condition: Expression
    start: float = 0.0
    end: float = math.inf


@dataclass(frozen=True, slots=True, eq=False)
class InstantReward:
    """``R=? [ I=time ]``"""

    reward: int
    time: float


@dataclass(frozen=True, slots=True, eq=False)
class CumulativeReward:
    """``R=? [ C<=time ]``"""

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
    """Arithmetic or a threshold on the `Answer`s to queries; mostly just one `Answer`."""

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
