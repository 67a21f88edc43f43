"""From a model's expressions to terms."""

from __future__ import annotations

import struct
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

from wavefront.errors import TooLargeError
from wavefront.language.expressions import (
    INT_MAX,
    Constant,
    Expression,
    Label,
    Literal,
    Operation,
    Operator,
    Read,
    Type,
)
from wavefront.language.walk import Recursion, conjuncts, postorder, run
from wavefront.symbolic import terms
from wavefront.symbolic.bounds import Bounds, bounds_of, narrowed
from wavefront.symbolic.store import Store
from wavefront.symbolic.terms import BOTH, EITHER, ERROR, IF, ONE, ZERO

_PLAIN = {
    Operator.ADD: terms.ADD,
    Operator.SUBTRACT: terms.SUBTRACT,
    Operator.MULTIPLY: terms.MULTIPLY,
    Operator.DIVIDE: terms.DIVIDE,
    Operator.MIN: terms.MIN,
    Operator.MAX: terms.MAX,
    Operator.POW: terms.POW,
    Operator.MOD: terms.MOD,
    Operator.LOG: terms.LOG,
    Operator.FLOOR: terms.FLOOR,
    Operator.CEIL: terms.CEIL,
    Operator.ROUND: terms.ROUND,
    Operator.IFF: terms.EQUAL,
}
_COMPARISONS = {  # and whether the operands change places
    Operator.EQUAL: (terms.EQUAL, False),
    Operator.UNEQUAL: (terms.UNEQUAL, False),
    Operator.LESS: (terms.LESS, False),
    Operator.AT_MOST: (terms.AT_MOST, False),
    Operator.GREATER: (terms.LESS, True),
    Operator.AT_LEAST: (terms.AT_MOST, True),
}
_MIRRORED = {
    Operator.EQUAL: Operator.EQUAL,
    Operator.UNEQUAL: Operator.UNEQUAL,
    Operator.LESS: Operator.GREATER,
    Operator.AT_MOST: Operator.AT_LEAST,
    Operator.GREATER: Operator.LESS,
    Operator.AT_LEAST: Operator.AT_MOST,
}
_MOST_NODES = 300  # of an expression whose bounds are worked out anew for each guard
_LINEAR = (Operator.ADD, Operator.SUBTRACT, Operator.NEGATE)

Sum = dict[int, int]  # the coefficients of terms


def constant(value: float) -> int:
    return int(struct.unpack("q", struct.pack("d", value + 0.0))[0])


class Translator:
    """`level` has each variable's level; `labels` the values of those that only the chain knows."""

    def __init__(
        self, store: Store, level: Sequence[int], labels: Mapping[str, bool] | None = None
    ) -> None:
        self.store, self.level, self._labels = store, level, labels or {}
        self._terms: dict[Expression, int] = {}
        self._weights: dict[Expression, int] = {}
        self._bounds: dict[Expression, Bounds] = {}
        self._sums: dict[Expression, Sum] = {}
        self.pins: dict[int, tuple[int, float]] = {}  # each term x=k, with the term x and k

    def term(self, expression: Expression) -> int:
        return run(self._term(expression))

    def weight(self, expression: Expression) -> int:
        """Translate a rate or reward, whose factors may be multiplied in any order."""
        return run(self._weight(expression))

    def bounds(self, expression: Expression) -> Bounds:
        self.term(expression)
        return self._bounds[expression]

    def bounds_where(self, expression: Expression, guard: Expression) -> Bounds:
        """Return bounds that use what the guard's conjuncts say about parts of the expression."""
        if not 0 < self.store.length(self.term(expression)) <= _MOST_NODES:
            return self.bounds(expression)
        facts = defaultdict(list)
        for fact in conjuncts(guard):
            if isinstance(fact, Operation) and fact.operator in _MIRRORED:
                left, right = fact.operands
                facts[self.term(left)].append((fact.operator, right))
                facts[self.term(right)].append((_MIRRORED[fact.operator], left))
        found: dict[Expression, Bounds] = {}
        for node in postorder(expression):
            bounds = self.bounds(node)
            if isinstance(node, Operation):
                bounds, _ = bounds_of(node, [found[operand] for operand in node.operands])
            for relation, other in facts[self._terms[node]]:
                whole = node.type is other.type is Type.INT
                bounds = narrowed(bounds, relation, self._bounds[other], whole)
            found[node] = bounds
        return found[expression]

    def read(self, variable: int) -> int:
        return self.store.make(terms.READ, ZERO, self.level[variable])

    def fold(self, operator: int, operands: Iterable[int], neutral: int) -> int:
        """Join the operands in a balanced tree, so that a level changes few of its nodes."""
        row = list(operands) or [neutral]
        while len(row) > 1:
            pairs = [
                self.store.make(operator, a, b) for a, b in zip(row[::2], row[1::2], strict=False)
            ]
            row = pairs + row[2 * len(pairs) :]
        return row[0]

    def _term(self, node: Expression) -> Recursion[int]:
        if node in self._terms:
            return self._terms[node]
        if isinstance(node, Operation):
            operands = []
            for operand in node.operands:
                operands.append((yield self._term(operand)))
            bounds, fails = bounds_of(node, [self._bounds[each] for each in node.operands])
            try:
                term = self._operation(node, operands, fails)
            except TooLargeError as error:
                raise TooLargeError(f"{node.place}: {error}") from None
        elif isinstance(node, Read):
            variable = self.store.variables[self.level[node.variable]]
            term, bounds = self.read(node.variable), Bounds(variable.low, variable.high)
        else:
            assert isinstance(node, Literal | Constant | Label)
            value = self._labels[node.name] if isinstance(node, Label) else node.value
            term, bounds = constant(value), Bounds(value, value)
        self._terms[node], self._bounds[node] = term, bounds
        return term

    def _operation(self, node: Operation, operands: list[int], fails: bool) -> int:
        make, operator = self.store.make, node.operator
        if operator is Operator.IF:
            return make(IF, *operands)
        if operator is Operator.NOT:
            return make(terms.EQUAL, operands[0], ZERO)
        if operator in (Operator.AND, Operator.OR, Operator.IMPLIES):
            return self._logic(node, operands)
        if operator in _COMPARISONS:
            code, swapped = _COMPARISONS[operator]
            if (difference := self._sum(node.operands, (1, -1))) is not None:
                operands = [self._ordered(difference), ZERO]
            term = make(code, *(operands[::-1] if swapped else operands))
            for left, right in (node.operands, node.operands[::-1]):
                value = self._bounds[right].low
                is_number = self._terms[right] == constant(value)
                if code == terms.EQUAL and isinstance(left, Read) and is_number:
                    self.pins[term] = self._terms[left], value
            return term
        if operator in _LINEAR and not fails:
            signs = [1 if operator is Operator.ADD else -1] * len(operands)
            signs[0] = -1 if operator is Operator.NEGATE else 1
            if (total := self._sum(node.operands, signs)) is not None:
                self._sums[node] = total
                return self._ordered(total)
        if operator is Operator.NEGATE:
            operator, operands = Operator.SUBTRACT, [ZERO, *operands]
        elif operator in (Operator.MIN, Operator.MAX):
            operands = sorted(operands, key=self.store.top)

        def step(a: int, b: int = ZERO) -> int:
            result = make(_PLAIN[operator], a, b)
            if operator is Operator.POW and node.type is Type.INT:
                result = make(IF, make(terms.LESS, b, ZERO), ERROR, make(terms.ROUND, result))
            return make(terms.NARROW, result) if fails else result

        return reduce(step, operands) if len(operands) > 1 else step(operands[0])

    def _logic(self, node: Operation, operands: list[int]) -> int:
        """An operand that may fail is evaluated before the later ones can decide."""
        make, conjunction = self.store.make, node.operator is Operator.AND
        if node.operator is Operator.IMPLIES:
            operands = [make(terms.EQUAL, operands[0], ZERO), operands[1]]
        joint, neutral = (BOTH, ONE) if conjunction else (EITHER, ZERO)
        later = [operands[-1]]
        for operand, term in zip(node.operands[-2::-1], operands[-2::-1], strict=True):
            if self._bounds[operand].fallible:
                rest = self.fold(joint, reversed(later), neutral)
                later = [make(IF, term, rest, ZERO) if conjunction else make(IF, term, ONE, rest)]
            else:
                later.append(term)
        return self.fold(joint, reversed(later), neutral)

    def _sum(self, operands: Sequence[Expression], signs: Sequence[int]) -> Sum | None:
        """Flatten a sum of integers that cannot fail. Doubles add those exactly in any order."""
        total: Sum = {}
        for operand, sign in zip(operands, signs, strict=True):
            if operand.type is not Type.INT or self._bounds[operand].fallible:
                return None
            for term, coefficient in self._sums.get(operand, {self._terms[operand]: 1}).items():
                total[term] = total.get(term, 0) + sign * coefficient
        return total if sum(map(abs, total.values())) * INT_MAX < 2**53 else None

    def _ordered(self, total: Sum) -> int:
        """Add from the top level down, so that the levels passed leave a single number."""
        make, result = self.store.make, ZERO
        for term in sorted(total, key=self.store.top):
            times = total[term]
            part = term if abs(times) == 1 else make(terms.MULTIPLY, constant(abs(times)), term)
            result = make(terms.ADD if times > 0 else terms.SUBTRACT, result, part)
        return result

    def _weight(self, node: Expression) -> Recursion[int]:
        if node not in self._weights:
            term = yield self._term(node)
            if isinstance(node, Operation) and self._factors(node):
                parts = []
                for operand in node.operands:
                    parts.append((yield self._weight(operand)))
                if node.operator is Operator.IF:
                    term = self.store.make(IF, self._terms[node.operands[0]], *parts[1:])
                else:
                    code = terms.OVER if node.operator is Operator.DIVIDE else terms.TIMES
                    term = reduce(lambda a, b: self.store.make(code, a, b), parts)
            self._weights[node] = term
        return self._weights[node]

    def _factors(self, node: Operation) -> bool:
        if node.operator is Operator.MULTIPLY:
            return node.type is Type.DOUBLE or not self._bounds[node].fallible
        return node.operator in (Operator.DIVIDE, Operator.IF)
