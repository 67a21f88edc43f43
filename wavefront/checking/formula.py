"""Arithmetic and thresholds on the answers to queries, with their errors carried along."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from wavefront.language.derivative import derivative
from wavefront.language.evaluate import DTYPES, apply, evaluate
from wavefront.language.expressions import (
    Answer,
    Constant,
    Expression,
    Literal,
    Operation,
    Operator,
    Type,
)
from wavefront.language.walk import postorder
from wavefront.measures.estimate import Estimate

_COMPARISONS = (Operator.LESS, Operator.AT_MOST, Operator.GREATER, Operator.AT_LEAST)
_EQUALITIES = (Operator.EQUAL, Operator.UNEQUAL)
_EXACT = (Operator.IF, Operator.NEGATE, Operator.MIN, Operator.MAX)
_FOLDED = (Operator.AND, Operator.OR, Operator.ADD, Operator.MULTIPLY, Operator.MIN, Operator.MAX)


class Range(NamedTuple):
    """The interval in which a value may lie. A truth value is 0 or 1."""

    low: float
    high: float
    fraction: bool = False  # the graph shows that it is above 0 and below 1

    @property
    def certain(self) -> bool:
        return self.low == self.high


_ANYTHING = {
    Type.BOOL: Range(0, 1),
    Type.INT: Range(-(2**31), 2**31 - 1),
    Type.DOUBLE: Range(-math.inf, math.inf),
}


def value_of(formula: Expression, estimates: Sequence[Estimate]) -> float:
    """Return the formula's value, given the estimates of its queries."""
    return float(evaluate(_filled(formula, estimates)))


def slope_of(formula: Expression, estimates: Sequence[Estimate], name: str) -> float:
    """Return the derivative by a constant, which the formula may also hold itself."""
    filled = _filled(formula, estimates)
    slope = float(evaluate(derivative(filled, name)))
    for query, estimate in enumerate(estimates):
        if inner := estimate.derivatives.get(name, 0.0):
            slope += inner * float(evaluate(derivative(filled, _symbol(query))))
    return slope


def range_of(formula: Expression, answers: Sequence[Range]) -> Range:
    """Return a range that holds the formula's value wherever the answers lie in theirs."""
    ranges: dict[Expression, Range] = {}
    for node in postorder(formula):
        if isinstance(node, Answer):
            ranges[node] = answers[node.query]
        elif isinstance(node, Literal | Constant):
            ranges[node] = Range(node.value, node.value)
        elif isinstance(node, Operation):
            ranges[node] = _operate(node, [ranges[operand] for operand in node.operands])
    return ranges[formula]


def _operate(node: Operation, operands: list[Range]) -> Range:
    types = [operand.type for operand in node.operands]
    if node.operator not in _FOLDED:
        return _corners(node, operands, types)
    total = operands[0]
    pair = replace(node, operands=node.operands[:2])
    for operand in operands[1:]:
        total = _corners(pair, [total, operand], [node.type, node.type])
    return total


def _corners(node: Operation, operands: list[Range], types: list[Type]) -> Range:
    """Apply the operation at the ends of the ranges, between which it is monotone or hopeless."""
    operator, sure = node.operator, all(operand.certain for operand in operands)
    if operator in _COMPARISONS + _EQUALITIES:
        operands = [_beside(operands[0], operands[1]), _beside(operands[1], operands[0])]
    points = [[operand.low, operand.high] for operand in operands]
    if not sure:
        first, last = operands[0], operands[-1]
        if (
            operator is Operator.MOD
            or (operator is Operator.DIVIDE and last.low <= 0 <= last.high and not last.certain)
            or (operator is Operator.LOG and last.low <= 1 <= last.high)
            or (operator is Operator.POW and first.low < 0 and not last.certain)
            or (operator is Operator.POW and first.low <= 0 <= first.high and last.low < 0)
            or (operator in _EQUALITIES and first.low <= last.high and last.low <= first.high)
        ):
            return _ANYTHING[node.type]
        if operator is Operator.POW and first.low < 0 < first.high:
            points[0].append(0)
    columns = zip(*product(*points), strict=True)
    values, failed = apply(node, [*map(np.array, columns, (DTYPES[kind] for kind in types))])
    if (failed is not None and failed.any()) or np.isnan(values).any():
        return _ANYTHING[node.type]
    low, high = float(values.min()), float(values.max())
    if sure or node.type is not Type.DOUBLE or operator in _EXACT:
        return Range(low, high)
    return Range(-_above(-low), _above(high))


def _above(value: float) -> float:
    return value + 2 * math.ulp(value) if math.isfinite(value) else value


def _beside(own: Range, other: Range) -> Range:
    """The graph settles a fraction's comparison with 0 or 1, however near to them it is."""
    settled = own.fraction and other.certain and not 0 < other.low < 1
    return Range(0.5, 0.5) if settled else own


def _filled(formula: Expression, estimates: Sequence[Estimate]) -> Expression:
    """Return the formula with a constant for each answer."""
    filled: dict[Expression, Expression] = {}
    for node in postorder(formula):
        filled[node] = node
        if isinstance(node, Answer):
            value = estimates[node.query].value
            filled[node] = Constant(node.type, _symbol(node.query), value, None)
        elif isinstance(node, Operation):
            filled[node] = replace(node, operands=tuple(filled[part] for part in node.operands))
    return filled[formula]


def _symbol(query: int) -> str:
    return f"answer {query}"  # no constant of a model has a space in its name
