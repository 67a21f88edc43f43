"""Arithmetic and thresholds on the answers to queries, with their errors carried along."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from operator import and_
from typing import Any, NamedTuple

import numpy as np

from wavefront.language.derivative import derivative
from wavefront.language.evaluate import DTYPES, apply, evaluate
from wavefront.language.expressions import (
    EXACT,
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
    """The interval in which a value may lie, or arrays of such. A truth value is 0 or 1."""

    low: Any
    high: Any
    fraction: Any = False  # the graph shows that it is above 0 and below 1

    @property
    def certain(self) -> Any:
        return self.low == self.high


def anything(kind: Type) -> Range:
    """Return the range of a value of which only the type is known."""
    ends = {Type.BOOL: (0.0, 1.0), Type.INT: (-EXACT, EXACT)}
    return Range(*ends.get(kind, (-math.inf, math.inf)))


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


@np.errstate(invalid="ignore", over="ignore")
def _corners(node: Operation, operands: list[Range], types: list[Type]) -> Range:
    """Apply the operation at the ends of the ranges, between which it is monotone or hopeless."""
    operator, sure = node.operator, reduce(and_, (np.asarray(each.certain) for each in operands))
    if operator in _COMPARISONS + _EQUALITIES:
        operands = [_beside(operands[0], operands[1]), _beside(operands[1], operands[0])]
    points = [[operand.low, operand.high] for operand in operands]
    if operator is Operator.POW:
        points[0].append(np.clip(0, operands[0].low, operands[0].high))
    hopeless = ~sure & _is_hopeless(operator, operands[0], operands[-1])
    low, high = np.asarray(math.inf), np.asarray(-math.inf)
    for corner in product(*points):
        values, failed = apply(node, [*map(np.asarray, corner, (DTYPES[kind] for kind in types))])
        hopeless = hopeless | np.isnan(values) | (False if failed is None else failed)
        low, high = np.minimum(low, values), np.maximum(high, values)
    if node.type is Type.DOUBLE and operator not in _EXACT:
        low, high = np.where(sure, low, -_above(-low)), np.where(sure, high, _above(high))
    unknown = anything(node.type)
    ends = np.where(hopeless, unknown.low, low), np.where(hopeless, unknown.high, high)
    return Range(*(end if end.ndim else float(end) for end in ends))


def _is_hopeless(operator: Operator, first: Range, last: Range) -> Any:
    """Tell whether the operation may not be monotone within these ranges."""
    varying = last.low != last.high
    match operator:
        case Operator.DIVIDE:
            return (last.low <= 0) & (last.high >= 0) & varying
        case Operator.LOG:
            return (last.low <= 1) & (last.high >= 1)
        case Operator.POW:
            at_zero = (first.low <= 0) & (first.high >= 0) & (last.low < 0)
            return ((first.low < 0) & varying) | at_zero
        case Operator.EQUAL | Operator.UNEQUAL:
            return (first.low <= last.high) & (last.low <= first.high)
    return operator is Operator.MOD


def _above(value: Any) -> Any:
    return np.where(np.isfinite(value), value + 2 * np.spacing(abs(value)), value)


def _beside(own: Range, other: Range) -> Range:
    """The graph settles a fraction's comparison with 0 or 1, however near to them it is."""
    settled = own.fraction & other.certain & ((other.low <= 0) | (other.low >= 1))
    return Range(np.where(settled, 0.5, own.low), np.where(settled, 0.5, own.high))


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
