"""The derivative of an expression by a constant, as an expression.

Conditions and roundings are taken to be locally constant. Where the arguments of `min` or `max`
tie, the result is the derivative from the right.
"""

from __future__ import annotations

import math

from wavefront.errors import Place
from wavefront.language.expressions import Constant, Expression, Literal, Operation, Operator, Type
from wavefront.language.walk import postorder

_ZERO = Literal(Type.DOUBLE, 0.0)
_ONE = Literal(Type.DOUBLE, 1.0)
_E = Literal(Type.DOUBLE, math.e)


def derivative(expression: Expression, name: str) -> Expression:
    """Differentiate, also through the constants that are defined in terms of `name`."""
    slopes: dict[Expression, Expression] = {}
    for node in postorder(expression, definitions=True):
        slope: Expression = _ZERO
        if node.type is Type.BOOL:
            pass
        elif isinstance(node, Constant) and node.name == name:
            slope = _ONE
        elif isinstance(node, Constant) and node.definition is not None:
            slope = slopes[node.definition]
        elif isinstance(node, Operation):
            inner = [slopes[operand] for operand in node.operands]
            if not all(map(is_zero, inner)):
                slope = _Rules(node.place).chain(node, inner)
        slopes[node] = slope
    return slopes[expression]


def is_zero(expression: Expression) -> bool:
    """Tell whether a derivative vanishes by its form alone."""
    return isinstance(expression, Literal) and expression.value == 0


class _Rules:
    """Builds operations on doubles, leaving out the terms that vanish."""

    def __init__(self, place: Place) -> None:
        self._place = place

    def chain(self, node: Operation, slopes: list[Expression]) -> Expression:
        operands = node.operands
        match node.operator:
            case Operator.ADD:
                return self._sum(*slopes)
            case Operator.NEGATE:
                return self._difference(_ZERO, *slopes)
            case Operator.SUBTRACT:
                return self._difference(*slopes)
            case Operator.IF:
                return self._make(Operator.IF, operands[0], *slopes[1:])
            case Operator.DIVIDE:
                return self._quotient(node, operands[1], *slopes)
            case Operator.POW:
                return self._power(node, *slopes)
            case Operator.LOG:
                logs = (self._over(slope, x) for slope, x in zip(slopes, operands, strict=True))
                return self._quotient(node, self._make(Operator.LOG, operands[1], _E), *logs)
            case Operator.MOD:
                whole = self._over(self._difference(operands[0], node), operands[1])
                return self._difference(slopes[0], self._times(whole, slopes[1]))
            case Operator.MULTIPLY | Operator.MIN | Operator.MAX:
                return self._fold(node, slopes)
        return _ZERO

    def _fold(self, node: Operation, slopes: list[Expression]) -> Expression:
        """Take in one operand after another, so that the result's size is linear in their count."""
        left, slope = node.operands[0], slopes[0]
        for right, other in zip(node.operands[1:], slopes[1:], strict=True):
            both = self._make(node.operator, left, right)
            if node.operator is Operator.MULTIPLY:
                slope = self._sum(self._times(slope, right), self._times(left, other))
            else:
                tied = self._make(node.operator, slope, other)
                single = self._if_equal(both, left, slope, other)
                slope = self._if_equal(left, right, tied, single)
            left = both
        return slope

    def _quotient(
        self, quotient: Expression, divisor: Expression, upper: Expression, lower: Expression
    ) -> Expression:
        return self._over(self._difference(upper, self._times(quotient, lower)), divisor)

    def _power(self, node: Operation, by_base: Expression, by_exponent: Expression) -> Expression:
        # At a base of 0 the textbook formulas multiply 0 by infinity.
        base, exponent = node.operands
        terms = []
        if not is_zero(by_base):
            factor = self._times(exponent, by_base)
            lowered = self._make(Operator.POW, base, self._difference(exponent, _ONE))
            terms.append(self._if_equal(factor, _ZERO, _ZERO, self._times(factor, lowered)))
        if not is_zero(by_exponent):
            factor = self._times(node, by_exponent)
            log = self._make(Operator.LOG, base, _E)
            terms.append(self._if_equal(factor, _ZERO, _ZERO, self._times(factor, log)))
        return self._sum(*terms)

    def _make(self, operator: Operator, *operands: Expression) -> Expression:
        return Operation(Type.DOUBLE, operator, operands, self._place)

    def _if_equal(self, left: Expression, right: Expression, *branches: Expression) -> Expression:
        equal = Operation(Type.BOOL, Operator.EQUAL, (left, right), self._place)
        return self._make(Operator.IF, equal, *branches)

    def _sum(self, *terms: Expression) -> Expression:
        kept = [term for term in terms if not is_zero(term)] or [_ZERO]
        return kept[0] if len(kept) == 1 else self._make(Operator.ADD, *kept)

    def _difference(self, left: Expression, right: Expression) -> Expression:
        return left if is_zero(right) else self._make(Operator.SUBTRACT, left, right)

    def _times(self, left: Expression, right: Expression) -> Expression:
        if is_zero(left) or is_zero(right):
            return _ZERO
        return self._make(Operator.MULTIPLY, left, right)

    def _over(self, upper: Expression, lower: Expression) -> Expression:
        return _ZERO if is_zero(upper) else self._make(Operator.DIVIDE, upper, lower)
