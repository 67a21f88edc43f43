"""A model's chain found one state at a time, in plain Python. It shares no code with the product's
evaluator or builder, and so serves as their oracle."""

from __future__ import annotations

import itertools
import math
import operator
import sys
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from wavefront.errors import InputError
from wavefront.language.expressions import Constant, Label, Literal, Operator, Read, Type
from wavefront.language.model import Branch, Choice, Model


def _divide(a, b):
    return float(np.float64(a) / np.float64(b + 0.0))  # zero has no sign


def _mod(a, b):
    if not (0 < b < 2**31 and -(2**31) <= a < 2**31):
        raise InputError("mod needs a positive divisor, and 32 bits")
    return a % b


def _log(a, b):
    return _divide(np.log(a), np.log(b)) if 0 < b < math.inf and b != 1 else math.nan


_BINARY = {
    Operator.IFF: operator.eq,
    Operator.EQUAL: operator.eq,
    Operator.UNEQUAL: operator.ne,
    Operator.LESS: operator.lt,
    Operator.AT_MOST: operator.le,
    Operator.GREATER: operator.gt,
    Operator.AT_LEAST: operator.ge,
    Operator.ADD: operator.add,
    Operator.SUBTRACT: operator.sub,
    Operator.MULTIPLY: operator.mul,
    Operator.DIVIDE: _divide,
    Operator.MIN: lambda a, b: b if b < a or b != b else a,
    Operator.MAX: lambda a, b: b if b > a or b != b else a,
    Operator.POW: lambda a, b: float(np.power(a + 0.0, float(b))),
    Operator.MOD: _mod,
    Operator.LOG: _log,
}
_UNARY = {
    Operator.NOT: operator.not_,
    Operator.NEGATE: operator.neg,
    Operator.FLOOR: np.floor,
    Operator.CEIL: np.ceil,
    Operator.ROUND: lambda a: np.floor(a) + (a % 1 >= 0.5),
}


def value(expression, state, labels=()):
    """Return an expression's value in a state, in which the built-in `labels` hold."""
    if isinstance(expression, Literal | Constant):
        return expression.value
    if isinstance(expression, Read):
        return _typed(expression.type, state[expression.variable])
    if isinstance(expression, Label):
        return expression.name in labels
    kind = expression.operator
    operands = (value(operand, state, labels) for operand in expression.operands)
    if kind is Operator.AND:
        return all(operands)
    if kind is Operator.OR:
        return any(operands)
    if kind is Operator.IMPLIES:
        return not next(operands) or next(operands)
    if kind is Operator.IF:
        chosen = expression.operands[1 if next(operands) else 2]
        return _typed(expression.type, value(chosen, state, labels))
    result = next(operands)
    if kind in _UNARY:
        return _typed(expression.type, _UNARY[kind](result))
    for operand in operands:
        if kind is Operator.POW and expression.type is Type.INT:
            if not 0 <= operand < 2**31 or (abs(result) > 1 and operand > 1024):
                raise InputError("negative exponent, or overflow")
            result = result**operand
        else:
            result = _BINARY[kind](result, operand)
        if kind is not Operator.MULTIPLY or expression.type is not Type.INT:
            result = _typed(expression.type, result)
    return _typed(expression.type, result)


def _typed(kind, number):
    if kind is not Type.INT:
        return bool(number) if kind is Type.BOOL else float(number)
    if not abs(number) <= sys.float_info.max:
        raise InputError("integer overflow")
    return int(number)


def _moves(behaviour, state):
    """List the ways in which the behaviour can happen, each as the branches taken together."""
    if isinstance(behaviour, Branch):
        return [(behaviour,)] if value(behaviour.guard, state) else []
    options = [_moves(part, state) for part in behaviour.parts]
    if isinstance(behaviour, Choice):
        return [move for moves in options for move in moves]
    return [sum(moves, ()) for moves in itertools.product(*options)]


def _transitions(model, state):
    """Yield the action, rate and target of each transition, self-loops included."""
    for action, behaviour in model.actions.items():
        for branches in _moves(behaviour, state):
            rates = [value(branch.rate, state) for branch in branches]
            if not all(0 <= rate < math.inf for rate in rates):
                raise InputError(f"negative or non-finite rate in {state}")
            if not all(rates):
                continue
            target = list(state)
            for branch in branches:
                for index, expression in branch.assignments.items():
                    target[index] = int(value(expression, state))
                    variable = model.scope.variables[index]
                    if not variable.low <= target[index] <= variable.high:
                        raise InputError(f"{variable.name} leaves its range in {state}")
            yield action, math.prod(map(float, rates)), tuple(target)


def _initial(model):
    if isinstance(model.initial, tuple):
        return model.initial
    ranges = [range(variable.low, variable.high + 1) for variable in model.scope.variables]
    states = [state for state in itertools.product(*ranges) if value(model.initial, state)]
    if len(states) != 1:
        raise InputError(f"init ... endinit has {len(states)} states")
    return states[0]


@dataclass(frozen=True)
class Chain:
    states: list[tuple[int, ...]]  # the reachable ones, sorted
    initial: int
    rates: sparse.csr_array  # without self-loops
    state_rewards: list[np.ndarray]
    transition_rewards: list[np.ndarray]  # each state's sum of rate times reward
    deadlocks: frozenset[int]  # the states without even a self-loop
    self_loops: np.ndarray

    def where(self, condition) -> np.ndarray:
        def holds(index, state):
            labels = ["init"] * (index == self.initial) + ["deadlock"] * (index in self.deadlocks)
            return value(condition, state, labels)

        with np.errstate(all="ignore"):
            return np.array(list(itertools.starmap(holds, enumerate(self.states))), dtype=bool)

    def stationary(self) -> np.ndarray:
        """Solve a chain whose initial state is in its only bottom component."""
        generator = (self.rates - sparse.diags_array(self.rates.sum(axis=1))).T.tocsc()
        others = np.flatnonzero(np.arange(len(self.states)) != self.initial)
        weights = np.ones(len(self.states))
        if len(others):
            inflow = generator[others][:, [self.initial]].toarray().ravel()
            weights[others] = spsolve(generator[others][:, others], -inflow)
        return weights / weights.sum()

    def long_run_reward(self, reward: int) -> float:
        return self.stationary() @ (self.state_rewards[reward] + self.transition_rewards[reward])


@np.errstate(all="ignore")
def explore(model: Model) -> Chain:
    """Raises InputError if a reachable state has a bad rate, update or operation."""
    start = _initial(model)
    found = {}
    waiting = [start]
    while waiting:
        state = waiting.pop()
        if state not in found:
            found[state] = list(_transitions(model, state))
            if model.scope.discrete:
                total = sum(rate for _, rate, _ in found[state])
                found[state] = [(a, rate / total, target) for a, rate, target in found[state]]
            waiting += [target for _, _, target in found[state]]
    states = sorted(found)
    number = {state: index for index, state in enumerate(states)}
    entries = defaultdict(float)
    for state in states:
        for _, rate, target in found[state]:
            if target != state:
                entries[number[state], number[target]] += rate
    rows, columns = np.array(list(entries), dtype=int).reshape(-1, 2).T
    rates = sparse.csr_array((list(entries.values()), (rows, columns)), (len(states),) * 2, float)

    def earned(items, action, state):
        mine = (item for item in items if item.action == action and value(item.guard, state))
        return sum((value(item.value, state) for item in mine), 0.0)

    def by_moves(items, state):
        return sum((rate * earned(items, action, state) for action, rate, _ in found[state]), 0.0)

    return Chain(
        states,
        number[start],
        rates,
        [np.array([earned(items, None, state) for state in states]) for items in model.rewards],
        [np.array([by_moves(items, state) for state in states]) for items in model.rewards],
        frozenset(number[state] for state in states if not found[state]),
        np.array([sum(rate for _, rate, to in found[state] if to == state) for state in states]),
    )
