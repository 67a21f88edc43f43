"""The values of expressions in many states at once, with PRISM's arithmetic.

Every operand is computed everywhere, and a failure (overflow, say) travels beside the values. An
operator that does not need an operand in some state drops that operand's failure there.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wavefront.errors import InputError, Place
from wavefront.language.expressions import (
    EXACT,
    INT_MAX,
    INT_MIN,
    LEAST_REMAINDER,
    Answer,
    Constant,
    Expression,
    Failure,
    Label,
    Literal,
    Operation,
    Operator,
    Read,
    Type,
)
from wavefront.language.walk import postorder
from wavefront.util.arrays import Bools, Floats, Ints

Values = NDArray[Any]
Leaf = Callable[[Any], ArrayLike]  # gives the values of a Read, a Label or an Answer

DTYPES = {Type.BOOL: np.bool_, Type.INT: np.float64, Type.DOUBLE: np.float64}


class EvaluationError(InputError):
    """An operation has no value at position `index` of the flattened, broadcast leaves."""

    def __init__(self, cause: str, place: Place | None = None, index: int = 0) -> None:
        super().__init__(cause, place)
        self.cause = cause
        self.place = place
        self.index = index


def evaluate(expression: Expression, leaf: Leaf | None = None) -> Values:
    """Return the values, in the shape to which the leaves broadcast. Exact ints are integers."""
    nodes = postorder(expression)
    values, blame = _evaluate(nodes, leaf)
    if blame is not None and blame.any():
        blamed = np.broadcast_to(blame, values.shape).ravel()
        index = int(np.argmax(blamed > 0))
        operation = nodes[blamed[index]]
        assert isinstance(operation, Operation)
        raise EvaluationError(failure(operation), operation.place, index)
    exact = expression.type is Type.INT and (abs(values) < EXACT).all()
    return values.astype(np.int64) if exact else values


def evaluate_masked(expression: Expression, leaf: Leaf | None = None) -> tuple[Values, Bools]:
    """Return the values, and where they are meaningless because an operation failed."""
    values, blame = _evaluate(postorder(expression), leaf)
    return values, np.broadcast_to(blame is not None and blame > 0, values.shape)


def _evaluate(nodes: list[Expression], leaf: Leaf | None) -> tuple[Values, Ints | None]:
    """Also return the position in `nodes` of the operation that failed, or 0, which is a leaf."""
    uses = Counter(part for node in nodes if isinstance(node, Operation) for part in node.operands)
    values: dict[Expression, Values] = {}
    blames: dict[Expression, Ints] = {}
    for position, node in enumerate(nodes):
        if not isinstance(node, Operation):
            values[node] = _leaf_values(node, leaf)
            continue
        operands = [values[operand] for operand in node.operands]
        values[node], failed = apply(node, operands)
        blame = None
        if blames:
            blame = _inherited(node.operator, operands, [blames.get(o) for o in node.operands])
        if failed is not None:
            blame = _first(blame, failed * position)
        if blame is not None:
            blames[node] = blame
        for operand in node.operands:
            uses[operand] -= 1
            if not uses[operand]:
                del values[operand]
                blames.pop(operand, None)
    return values[nodes[-1]], blames.get(nodes[-1])


def _leaf_values(node: Literal | Constant | Read | Label | Answer, leaf: Leaf | None) -> Values:
    if isinstance(node, Literal | Constant):
        return np.asarray(node.value, DTYPES[node.type])
    if leaf is None:
        raise ValueError(f"no values were given for {node}")
    return np.asarray(leaf(node), DTYPES[node.type])


def _inherited(operator: Operator, operands: list[Values], blames: list[Any]) -> Ints | None:
    """Return the first failure among the operands that the operator needs."""
    blame = None
    needed: Any = np.True_
    for index, (operand, own) in enumerate(zip(operands, blames, strict=True)):
        if own is not None:
            blame = _first(blame, own * needed)
        if operator is Operator.OR:
            needed = needed & ~operand
        elif operator in (Operator.AND, Operator.IMPLIES):
            needed = needed & operand
        elif operator is Operator.IF:
            needed = ~operands[0] if index else operand
    return blame


def _first(earlier: Ints | None, later: Any) -> Ints:
    return np.asarray(later) if earlier is None else np.where(earlier > 0, earlier, later)


def failure(operation: Operation) -> str:
    """Say why `apply` can fail on this operation."""
    operator, name = operation.operator, operation.operator.value
    if isinstance(operation, Failure):
        return operation.cause
    if operator is Operator.MOD:
        return "mod needs a positive divisor, and operands that fit in 32 bits"
    if operator is Operator.POW:
        return "integer overflow (past 1.8e308) or a negative exponent in a power of integers"
    if operator in _ROUNDINGS:
        return f"the argument of {name} is not finite"
    if operator is Operator.MULTIPLY:
        return "integer overflow: the product is past 1.8e308"
    return (
        f"integer overflow: the operands of '{name}' are too large to be exact (past 2^53), and "
        "rounding would decide the result"
    )


def may_cancel(operation: Operation) -> bool:
    """Tell whether a sum or comparison of ints may be decided by digits that rounding has lost.

    Two powers are rounded only once each, so they stay apart unless they are equal.
    """
    operands = operation.operands
    powers = all(isinstance(o, Operation) and o.operator is Operator.POW for o in operands)
    return all(o.type is Type.INT for o in operands) and not (powers and len(operands) == 2)


def apply(operation: Operation, operands: Sequence[ArrayLike]) -> tuple[Values, Bools | None]:
    """Do one operation on these values. Return the result, and where it failed if anywhere."""
    operator, dtype = operation.operator, DTYPES[operation.type]
    arrays: Sequence[Any] = operands
    failed: Any = np.False_
    with np.errstate(all="ignore"):
        if operator is Operator.IF:
            values = np.where(*arrays)
        elif operator is Operator.FAIL:
            values, failed = arrays[0], np.True_
        elif operation.type is Type.BOOL:
            values = (
                _LOGIC[operator](*arrays) if len(arrays) == 1 else reduce(_LOGIC[operator], arrays)
            )
            if may_cancel(operation):
                failed = _cancelled(arrays[0], arrays[1], np.subtract(*arrays))
        elif operation.type is Type.DOUBLE:
            doubles: list[Floats] = [np.asarray(operand, dtype) for operand in arrays]
            if operator in (Operator.DIVIDE, Operator.POW):  # zero has no sign, as in the diagrams
                doubles = [each + 0.0 for each in doubles]
            function = _ARITHMETIC[operator]
            values = function(*doubles) if len(doubles) == 1 else reduce(function, doubles)
        else:
            values, failed = _integer(operation, [np.asarray(each, dtype) for each in arrays])
    values = np.asarray(values, dtype)
    return values, np.broadcast_to(failed, values.shape) if failed.any() else None


def _integer(operation: Operation, operands: Sequence[Floats]) -> tuple[Any, Any]:
    operator, (values, *others) = operation.operator, operands
    failed: Any = np.False_
    if operator in _ROUNDINGS:
        values = _ROUNDINGS[operator](values)
    elif operator is Operator.NEGATE:
        values = -values
    elif operator is Operator.MOD:
        failed = (others[0] <= 0) | _wide(values) | _wide(others[0])
        values = values % np.maximum(others[0], 1)
    elif operator is Operator.POW:
        values, failed = np.rint(values ** others[0]), (others[0] < 0) | _wide(others[0])
    elif operator is Operator.MULTIPLY:
        for other in others:
            values = np.where((values == 0) | (other == 0), 0.0, values * other)
    else:
        checked = operator in (Operator.ADD, Operator.SUBTRACT) and may_cancel(operation)
        for other in others:
            before, values = values, _ARITHMETIC[operator](values, other)
            if checked:
                failed = failed | _cancelled(before, other, values)
    return values + 0.0, failed | ~np.isfinite(values)  # an int has no -0


def _wide(values: Floats) -> Bools:
    return (values < INT_MIN) | (values > INT_MAX)


def _cancelled(a: Any, b: Any, result: Any) -> Any:
    larger = np.maximum(np.abs(a), np.abs(b))
    return (larger >= EXACT) & (np.abs(result) < LEAST_REMAINDER * larger)


def _round(values: Floats) -> Floats:
    """Round halves up. Adding 0.5 first would also round up the double just below a half."""
    below = np.floor(values)
    return below + (values - below >= 0.5)


def _log(values: Floats, base: Floats) -> Floats:
    valid = (base > 0) & (base != 1) & np.isfinite(base)
    return np.where(valid, np.log(values) / np.log(base), np.nan)


_ROUNDINGS: dict[Operator, Callable[..., Any]] = {
    Operator.FLOOR: np.floor,
    Operator.CEIL: np.ceil,
    Operator.ROUND: _round,
}
_LOGIC: dict[Operator, Callable[..., Any]] = {
    Operator.NOT: np.logical_not,
    Operator.AND: np.logical_and,
    Operator.OR: np.logical_or,
    Operator.IMPLIES: lambda premise, conclusion: np.logical_not(premise) | (conclusion != 0),
    Operator.IFF: np.equal,
    Operator.EQUAL: np.equal,
    Operator.UNEQUAL: np.not_equal,
    Operator.LESS: np.less,
    Operator.AT_MOST: np.less_equal,
    Operator.GREATER: np.greater,
    Operator.AT_LEAST: np.greater_equal,
}
_ARITHMETIC: dict[Operator, Callable[..., Any]] = {
    Operator.NEGATE: np.negative,
    Operator.ADD: np.add,
    Operator.SUBTRACT: np.subtract,
    Operator.MULTIPLY: np.multiply,
    Operator.DIVIDE: np.divide,
    Operator.MIN: np.minimum,
    Operator.MAX: np.maximum,
    Operator.POW: np.power,
    Operator.LOG: _log,
}
