"""Interval arithmetic: what the variables' ranges alone say about an expression."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from wavefront.language.expressions import (
    EXACT,
    INT_MAX,
    INT_MIN,
    Expression,
    Operation,
    Operator,
    Type,
)
from wavefront.language.walk import conjuncts


class Bounds(NamedTuple):
    """An interval that holds an expression's value. If that may be NaN, it is infinite."""

    low: float
    high: float
    fallible: bool = False  # evaluating it may be an error

    @property
    def fits(self) -> bool:
        """Whether the value fits in 32 bits."""
        return self.low >= INT_MIN and self.high <= INT_MAX

    @property
    def finite(self) -> bool:
        return math.isfinite(self.low) and math.isfinite(self.high)

    @property
    def magnitude(self) -> float:
        return max(-self.low, self.high)


MIRRORED = {
    Operator.EQUAL: Operator.EQUAL,
    Operator.UNEQUAL: Operator.UNEQUAL,
    Operator.LESS: Operator.GREATER,
    Operator.AT_MOST: Operator.AT_LEAST,
    Operator.GREATER: Operator.LESS,
    Operator.AT_LEAST: Operator.AT_MOST,
}
_UNKNOWN = Bounds(-math.inf, math.inf)
_LARGEST = sys.float_info.max


def bounds_of(operation: Operation, operands: Sequence[Bounds]) -> tuple[Bounds, bool]:
    """Return an operation's bounds, and whether the operation itself may fail."""
    operator, fails = operation.operator, False
    whole = all(operand.type is Type.INT for operand in operation.operands)
    if operator is Operator.FAIL:
        result, fails = operands[0], True
    elif operation.type is Type.BOOL:
        result, fails = Bounds(0, 1), whole and _may_meet(*operands)
    elif operator is Operator.IF:
        result = Bounds(min(o.low for o in operands[1:]), max(o.high for o in operands[1:]))
    elif operator is Operator.MOD:
        result = Bounds(0, max(operands[1].high - 1, 0))
        fails = operands[1].low <= 0 or not all(operand.fits for operand in operands)
    elif operator is Operator.NEGATE:
        result = Bounds(-operands[0].high, -operands[0].low)
    elif operator in (Operator.FLOOR, Operator.CEIL, Operator.ROUND):
        result = Bounds(operands[0].low - 1, operands[0].high + 1)
    elif operator is Operator.POW and whole:
        base, exponent = operands
        fails = exponent.low < 0 or not exponent.fits
        size = Bounds(max(base.low, 0), base.magnitude)
        result = _binary(operator, size, Bounds(max(exponent.low, 0), max(exponent.high, 0)))
        if base.low < 0:
            even = exponent.low == exponent.high and exponent.low % 2 == 0
            result = Bounds(0 if even else -result.high, result.high)
    else:
        result = operands[0]
        for other in operands[1:]:
            if whole and operator is Operator.ADD:
                fails |= _may_meet(result, Bounds(-other.high, -other.low))
            fails |= whole and operator is Operator.SUBTRACT and _may_meet(result, other)
            result = _binary(operator, result, other) if result.finite else _UNKNOWN
    if operation.type is Type.INT:
        fails |= not result.finite
        result = Bounds(max(float(result.low), -_LARGEST), min(float(result.high), _LARGEST))
    return Bounds(*result[:2], fails or any(operand.fallible for operand in operands)), fails


def _may_meet(a: Bounds, b: Bounds) -> bool:
    """Tell whether two ints may be close to each other and too large to be exact."""
    return max(min(a.high, b.high), -max(a.low, b.low)) >= EXACT / 2


def comparisons(condition: Expression) -> Iterator[tuple[Expression, Operator, Expression]]:
    """Yield each conjunct that is a comparison, both ways round: x < y and y > x."""
    for node in conjuncts(condition):
        if isinstance(node, Operation) and node.operator in MIRRORED:
            left, right = node.operands
            yield from ((left, node.operator, right), (right, MIRRORED[node.operator], left))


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
