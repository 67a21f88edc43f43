"""Intervals whose arithmetic rounds outwards, so that it never loses the true value."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

EPSILON = 2.0**-52  # two roundings


@dataclass(frozen=True, slots=True)
class Interval:
    """The numbers from `low` to `high`. An end that is NaN is taken to be unknown."""

    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", -math.inf if math.isnan(self.low) else float(self.low))
        object.__setattr__(self, "high", math.inf if math.isnan(self.high) else float(self.high))

    @staticmethod
    def around(value: float, relative: float = 0.0, absolute: float = 0.0) -> Interval:
        radius = Interval(value, value) * Interval(-relative, relative)
        return Interval(value, value) + radius + Interval(-absolute, absolute)

    @property
    def width(self) -> float:
        return self.high - self.low if self.low != self.high else 0.0

    @property
    def middle(self) -> float:
        return self.low + self.width / 2

    @property
    def radius(self) -> float:
        """How far from `middle` a number within may be, rounded up."""
        distance = self - Interval.around(self.middle)
        return self.width and max(-distance.low, distance.high)

    @property
    def relative_width(self) -> float:
        """The width over the least magnitude within."""
        least = max(self.low, -self.high)
        return self.width and (self.width / least if least > 0 else math.inf)

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high

    def __and__(self, other: Interval) -> Interval:
        return Interval(max(self.low, other.low), min(self.high, other.high))

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __add__(self, other: Interval) -> Interval:
        low = _outwards(self.low + other.low, exact=not (self.low and other.low))
        high = _outwards(self.high + other.high, exact=not (self.high and other.high))
        return Interval(low[0], high[1])

    def __sub__(self, other: Interval) -> Interval:
        return self + -other

    def __mul__(self, other: Interval) -> Interval:
        pairs = [(a, b) for a in (self.low, self.high) for b in (other.low, other.high)]
        return _hull(_outwards(a * b, exact=1 in (a, b)) if a and b else (0, 0) for a, b in pairs)

    def __truediv__(self, other: Interval) -> Interval:
        if other.low < 0 < other.high or other.low == 0 == other.high:
            return Interval()
        if other.low < 0:
            return -(self / -other)
        low = max(0.0, _outwards(1 / other.high)[0])
        return self * Interval(low, _outwards(1 / other.low)[1] if other.low else math.inf)


ZERO, ONE = Interval(0, 0), Interval(1, 1)
NONNEGATIVE, PROBABILITY = Interval(0, math.inf), Interval(0, 1)


def _outwards(value: float, exact: bool = False) -> tuple[float, float]:
    if exact:
        return value, value
    return math.nextafter(value, -math.inf), math.nextafter(value, math.inf)


def _hull(ranges: Iterable[tuple[float, float]]) -> Interval:
    lows, highs = zip(*ranges, strict=True)
    return Interval(min(lows), max(highs))
