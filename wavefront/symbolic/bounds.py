"""What the variables' ranges alone say about an expression."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from wavefront.language.expressions import INT_MAX, INT_MIN, Operation, Operator, Type


class Bounds(NamedTuple):
    """The value lies between `low` and `high`. If it may be NaN, both are infinite."""

    low: float
    high: float
    fallible: bool = False  # evaluating it may be an error

    @property
    def fits(self) -> bool:
        return self.low >= INT_MIN and self.high <= INT_MAX

    @property
    def finite(self) -> bool:
        return math.isfinite(self.low) and math.isfinite(self.high)


_UNKNOWN = Bounds(-math.inf, math.inf)


def bounds_of(operation: Operation, operands: Sequence[Bounds]) -> tuple[Bounds, bool]:
    """Return an operation's bounds, and whether the operation itself may fail."""
    operator, fails = operation.operator, False
    if operation.type is Type.BOOL:
        result = Bounds(0, 1)
    elif operator is Operator.IF:
        result = Bounds(min(o.low for o in operands[1:]), max(o.high for o in operands[1:]))
    elif operator is Operator.MOD:
        result, fails = Bounds(0, max(operands[1].high - 1, 0)), operands[1].low <= 0
    elif operator is Operator.NEGATE:
        result = Bounds(-operands[0].high, -operands[0].low)
    elif operator in (Operator.FLOOR, Operator.CEIL, Operator.ROUND):
        result = Bounds(operands[0].low - 1, operands[0].high + 1)
    else:
        result = operands[0]
        for other in operands[1:]:
            result = _binary(operator, result, other) if result.finite else _UNKNOWN
            fails |= operation.type is Type.INT and not result.fits
    if operation.type is Type.INT:
        fails |= not result.fits
        result = Bounds(max(result.low, INT_MIN), min(result.high, INT_MAX))
    return Bounds(*result[:2], fails or any(operand.fallible for operand in operands)), fails


def narrowed(own: Bounds, relation: Operator, other: Bounds, whole: bool) -> Bounds:
    """Return a number's bounds where it has this relation to another. `whole` if both are ints."""
    low, high = own.low, own.high
    if not own.finite:
        return own
    if relation in (Operator.LESS, Operator.AT_MOST, Operator.EQUAL):
        high = min(high, other.high - (whole and relation is Operator.LESS))
    if relation in (Operator.GREATER, Operator.AT_LEAST, Operator.EQUAL):
        low = max(low, other.low + (whole and relation is Operator.GREATER))
    if relation is Operator.UNEQUAL and whole and other.low == other.high:
        low, high = low + (low == other.low), high - (high == other.low)
    return Bounds(low, high, own.fallible) if low <= high else own


def _binary(operator: Operator, a: Bounds, b: Bounds) -> Bounds:
    if not b.finite:
        return _UNKNOWN
    corners = [(x, y) for x in (a.low, a.high) for y in (b.low, b.high)]
    if operator is Operator.ADD:
        values = [x + y for x, y in corners]
    elif operator is Operator.SUBTRACT:
        values = [x - y for x, y in corners]
    elif operator is Operator.MULTIPLY:
        values = [x * y for x, y in corners]
    elif operator is Operator.DIVIDE and (b.low > 0 or b.high < 0):
        values = [x / y for x, y in corners]
    elif operator in (Operator.MIN, Operator.MAX):
        values = list(map(min if operator is Operator.MIN else max, corners))
    elif operator is Operator.POW and min(a.low, b.low) >= 0:
        try:
            values = [math.pow(x, y) for x, y in corners]
        except OverflowError:
            return _UNKNOWN
    else:
        return _UNKNOWN
    return Bounds(min(values), max(values))
