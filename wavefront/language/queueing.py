"""Recognising a network of finite queues: a model in which no rare state opens a gate."""

from __future__ import annotations

from wavefront.language import walk
from wavefront.language.evaluate import evaluate
from wavefront.language.expressions import Expression, Operation, Operator, Read
from wavefront.language.model import Branch, Model


def is_queueing_network(model: Model) -> bool:
    """Whether all rates are constant, and all moves are steps of one that only a range blocks.

    A variable of two values is no queue: to test its range is to test its value.
    """
    return all(_is_service(model, branch) for branch in model.branches())


def _is_service(model: Model, branch: Branch) -> bool:
    if walk.variables(branch.rate):
        return False
    allowed = set()
    for index, value in branch.assignments.items():
        variable, step = model.scope.variables[index], _beside(value)
        if variable.high - variable.low < 2:
            return False
        if step == (Operator.ADD, index, 1):
            allowed.add((Operator.LESS, index, variable.high))
        elif step == (Operator.SUBTRACT, index, 1):
            allowed.add((Operator.GREATER, index, variable.low))
        else:
            return False
    tests = (test for test in walk.conjuncts(branch.guard) if walk.variables(test))
    return all(_beside(test) in allowed for test in tests)


def _beside(expression: Expression) -> tuple[Operator, int, float] | None:
    """Take apart an operation on a variable and a constant, such as ``x+1`` or ``x<K``."""
    match expression:
        case Operation(_, operator, (Read(_, index), other)) if not walk.variables(other):
            return operator, index, float(evaluate(other))
    return None
