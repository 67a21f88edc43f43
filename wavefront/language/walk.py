"""Walking expressions without recursion, and each shared node only once."""

from __future__ import annotations

from collections.abc import Container, Generator, Iterator
from typing import Any, TypeVar

from wavefront.language.expressions import Constant, Expression, Operation, Operator, Read

T = TypeVar("T")

# A recursive function that writes `(yield f(x))` for the call `f(x)`; `run` executes it.
Recursion = Generator[Any, Any, T]


def run(call: Recursion[T]) -> T:
    """Execute a `Recursion` on the heap, so that Python's limit on depth does not apply."""
    stack: list[Recursion[Any]] = [call]
    result: Any = None
    while stack:
        try:
            stack.append(stack[-1].send(result))
            result = None
        except StopIteration as returned:
            stack.pop()
            result = returned.value
    return result


def postorder(
    *expressions: Expression, definitions: bool = False, without: Container[Expression] = ()
) -> list[Expression]:
    """List the distinct nodes, operands first, entering none of those in `without`.

    With `definitions`, a constant's definition counts as its operand.
    """
    order: list[Expression] = []
    seen: set[Expression] = set()
    stack = [(expression, False) for expression in reversed(expressions)]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif node not in seen and node not in without:
            seen.add(node)
            stack.append((node, True))
            if isinstance(node, Operation):
                stack += [(operand, False) for operand in reversed(node.operands)]
            elif definitions and isinstance(node, Constant) and node.definition is not None:
                stack.append((node.definition, False))
    return order


def variables(*expressions: Expression) -> frozenset[int]:
    """Return the indices of the variables that are read."""
    return frozenset(node.variable for node in postorder(*expressions) if isinstance(node, Read))


def constants(*expressions: Expression) -> frozenset[str]:
    """Return the names of the constants used, directly or in the definitions of others."""
    nodes = postorder(*expressions, definitions=True)
    return frozenset(node.name for node in nodes if isinstance(node, Constant))


def conjuncts(condition: Expression) -> Iterator[Expression]:
    """Yield, once each, the parts of a condition that `&` joins."""
    waiting, seen = [condition], set()
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        seen.add(node)
        if isinstance(node, Operation) and node.operator is Operator.AND:
            waiting += node.operands
        else:
            yield node
