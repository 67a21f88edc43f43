"""From a model's expressions to the *terms* that compiled code evaluates level by level."""

from __future__ import annotations

import math
import struct
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

from wavefront.errors import TooLargeError
from wavefront.language.evaluate import may_cancel
from wavefront.language.expressions import (
    EXACT,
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
from wavefront.language.walk import Recursion, postorder, run
from wavefront.symbolic import terms
from wavefront.symbolic.bounds import MIRRORED, Bounds, bounds_of, comparisons, narrowed
from wavefront.symbolic.store import Store
from wavefront.symbolic.terms import BOTH, EITHER, ERROR, IF, ONE, ZERO

_PLAIN = {each: getattr(terms, each.name) for each in Operator if hasattr(terms, each.name)}
_PLAIN[Operator.IFF] = terms.EQUAL
_MOST_NODES = 300  # of an expression whose bounds are worked out anew for each guard
_LINEAR = (Operator.ADD, Operator.SUBTRACT, Operator.NEGATE)


def constant(value: float) -> int:
    """Return the term of a number, as `terms.constant` does in compiled code."""
    return int(struct.unpack("q", struct.pack("d", value + 0.0))[0])


class Translator:
    """A translator of expressions into terms, which also bounds their values.

    `level` has each variable's level; `labels` the values of those that only the chain knows.
    """

    def __init__(
        self, store: Store, level: Sequence[int], labels: Mapping[str, bool] | None = None
    ) -> None:
        self.store, self.level, self._labels = store, level, labels or {}
        self._terms: dict[Expression, int] = {}
        self._weights: dict[Expression, int] = {}
        self._bounds: dict[Expression, Bounds] = {}
        self._sums: dict[Expression, float] = {}  # exact in any order; the most they could reach
        self.equalities: dict[int, tuple[int, float]] = {}  # each term x=k, with the term x and k

    def term(self, expression: Expression) -> int:
        if expression not in self._bounds:
            for node in postorder(expression, without=self._bounds):
                self._visit(node)
        return self._term(expression)

    def narrow(self, expression: Expression) -> int:
        """Translate an int that must fit in 32 bits, such as a variable's new value."""
        term = self.term(expression)
        return term if self._bounds[expression].fits else self._narrowed(term, INT_MAX + 1)

    def weight(self, expression: Expression) -> int:
        """Translate a rate or reward, whose factors may be multiplied in any order."""
        self.term(expression)
        return run(self._weight(expression))

    def bounds(self, expression: Expression) -> Bounds:
        self.term(expression)
        return self._bounds[expression]

    def bounds_where(self, expression: Expression, guard: Expression) -> Bounds:
        """Return bounds that use what the guard's conjuncts say about parts of the expression."""
        if not 0 < self.store.length(self.term(expression)) <= _MOST_NODES:
            return self.bounds(expression)
        facts = defaultdict(list)
        for one, relation, other in comparisons(guard):
            facts[self.term(one)].append((relation, other))
        found: dict[Expression, Bounds] = {}
        for node in postorder(expression):
            bounds = self.bounds(node)
            if isinstance(node, Operation):
                bounds, _ = bounds_of(node, [found[operand] for operand in node.operands])
            for relation, other in facts[self._term(node)]:
                whole = node.type is other.type is Type.INT
                bounds = narrowed(bounds, relation, self._bounds[other], whole)
            found[node] = bounds
        return found[expression]

    def read(self, variable: int) -> int:
        """Return the term that is a variable's value."""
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

    def _visit(self, node: Expression) -> None:
        """Work out the bounds, and the term too, unless it may be only part of a longer sum."""
        if isinstance(node, Operation):
            bounds, fails = bounds_of(node, [self._bounds[each] for each in node.operands])
            if node.operator in _LINEAR and (reach := self._reach(node.operands)) < EXACT:
                self._sums[node] = reach
            else:
                try:
                    self._terms[node] = self._operation(node, fails)
                except TooLargeError as error:
                    raise TooLargeError(f"{node.place}: {error}") from None
        elif isinstance(node, Read):
            variable = self.store.variables[self.level[node.variable]]
            self._terms[node] = self.read(node.variable)
            bounds = Bounds(variable.low, variable.high)
        else:
            assert isinstance(node, Literal | Constant | Label)
            value = self._labels[node.name] if isinstance(node, Label) else node.value
            self._terms[node], bounds = constant(value), Bounds(value, value)
        self._bounds[node] = bounds

    def _term(self, node: Expression) -> int:
        if node not in self._terms:
            self._terms[node] = self._sum({node: 1})
        return self._terms[node]

    def _operation(self, node: Operation, fails: bool) -> int:
        make, operator = self.store.make, node.operator
        if operator is Operator.FAIL:
            return ERROR
        if operator in MIRRORED:
            return self._comparison(node, fails)
        operands = [self._term(operand) for operand in node.operands]
        if operator is Operator.IF:
            return make(IF, *operands)
        if operator is Operator.NOT:
            return make(terms.EQUAL, operands[0], ZERO)
        if operator in (Operator.AND, Operator.OR, Operator.IMPLIES):
            return self._logic(node, operands)
        if operator is Operator.NEGATE:
            return make(terms.SUBTRACT, ZERO, operands[0])
        if operator in (Operator.MIN, Operator.MAX):
            return self._unordered(_PLAIN[operator], operands)
        if node.type is not Type.INT:
            return reduce(lambda a, b: make(_PLAIN[operator], a, b), operands)
        term = self._integer(node, operands, fails)
        return self._narrowed(term, math.inf) if fails else term

    def _comparison(self, node: Operation, fails: bool) -> int:
        (left, right), swapped = node.operands, node.operator not in _PLAIN  # as are > and >=
        code = _PLAIN[MIRRORED[node.operator] if swapped else node.operator]
        is_sum = left in self._sums or right in self._sums
        if is_sum and self._reach(node.operands) < EXACT:
            operands = [ZERO if left is right else self._sum({left: 1, right: -1}), ZERO]
        elif fails and may_cancel(node):
            operands = [self._checked_difference(self._term(left), self._term(right)), ZERO]
        else:
            operands = [self._term(left), self._term(right)]
        term = self.store.make(code, *(operands[::-1] if swapped else operands))
        for read, other in ((left, right), (right, left)):
            if code == terms.EQUAL and isinstance(read, Read):
                value = self._bounds[other].low
                if self._term(other) == constant(value):
                    self.equalities[term] = self._terms[read], value
        return term

    def _integer(self, node: Operation, operands: list[int], fails: bool) -> int:
        make, operator = self.store.make, node.operator
        if operator is Operator.MULTIPLY:
            return self._unordered(terms.PRODUCT, operands)
        if operator is Operator.MOD:
            return make(terms.MOD, *map(self.narrow, node.operands))
        if operator is Operator.POW:
            exponent = self.narrow(node.operands[1])
            power = make(terms.ROUND, make(terms.POW, operands[0], exponent))
            return make(IF, make(terms.LESS, exponent, ZERO), ERROR, power)
        if len(operands) == 1:
            return make(_PLAIN[operator], operands[0])
        if not (fails and may_cancel(node)):
            return reduce(lambda a, b: make(_PLAIN[operator], a, b), operands)
        if operator is Operator.SUBTRACT:
            return self._checked_difference(*operands)
        return reduce(lambda a, b: make(terms.CHECKED_ADD, a, b), operands)

    def _checked_difference(self, a: int, b: int) -> int:
        return self.store.make(terms.CHECKED_ADD, a, self.store.make(terms.SUBTRACT, ZERO, b))

    def _narrowed(self, term: int, limit: float) -> int:
        return self.store.make(terms.NARROW, term, constant(limit))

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

    def _reach(self, operands: Sequence[Expression]) -> float:
        """Bound the partial sums of these ints, in whatever order and with whatever signs."""
        if any(operand.type is not Type.INT for operand in operands):
            return math.inf
        return sum(
            self._sums.get(each) or max(self._bounds[each].magnitude, 1) for each in operands
        )

    def _sum(self, signs: Mapping[Expression, int]) -> int:
        """Add up ints, and the sums within them, as one flat sum."""
        make, times = self.store.make, defaultdict(int, signs)
        total: dict[int, int] = defaultdict(int)
        for node in reversed(postorder(*signs, without=_Others(self._sums))):
            assert isinstance(node, Operation)
            own = times.pop(node)
            for index, operand in enumerate(node.operands):
                negated = node.operator is (Operator.SUBTRACT if index else Operator.NEGATE)
                times[operand] += -own if negated else own
        for node, own in times.items():
            total[self._terms[node]] += own
        parts = [make(terms.PRODUCT, constant(own), term) for term, own in total.items()]
        return self._unordered(terms.SUM, parts)

    def _unordered(self, operator: int, operands: Iterable[int]) -> int:
        """Join the operands from the top level down: the levels passed leave a single number."""
        return self.fold(operator, sorted(operands, key=self.store.top), ZERO)

    def _weight(self, node: Expression) -> Recursion[int]:
        if node not in self._weights:
            term = self._term(node)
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


@dataclass(frozen=True, slots=True)
class _Others:
    """All expressions but these."""

    excepted: Container[Expression]

    def __contains__(self, node: object) -> bool:
        return node not in self.excepted
