"""A property's formula in every state. The first rank takes the states a stretch at a time."""

from __future__ import annotations

import base64
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wavefront.checking.formula import Range, anything, range_of
from wavefront.language.evaluate import evaluate, evaluate_masked
from wavefront.language.expressions import (
    Answer,
    Expression,
    Label,
    Literal,
    Operation,
    Read,
    Type,
)
from wavefront.language.queries import Property, is_probability
from wavefront.language.walk import postorder
from wavefront.matrix.space import StateSet, StateSpace
from wavefront.measures.analysis import Analysis
from wavefront.measures.statewise.values import Values
from wavefront.util.arrays import Bools, Floats, Ints

STRETCH = 1 << 18  # states


class Known(NamedTuple):
    """A value and a range that holds the true one; in one state, or as arrays in several."""

    value: Any
    span: Range


class Truth(NamedTuple):
    """The states in which a condition surely holds, and those in which it may."""

    sure: StateSet
    possible: StateSet

    @property
    def undecided(self) -> StateSet:
        return self.possible - self.sure


class StateFormula:
    """A formula with the answers to its queries: one for all states, or one for each."""

    def __init__(
        self, analysis: Analysis, checked: Property, answers: Sequence[Values | Known]
    ) -> None:
        self._analysis, self._space = analysis, analysis.space
        self._checked, self._answers = checked, answers
        self._formula, self._parts = _abstracted(checked)
        self._sets = {
            part: self._space.where(part).indicator()
            for part in {*self._parts, *postorder(*self._parts)}
            if isinstance(part, Label) or (part.type is Type.BOOL and part in self._parts)
        }

    def stretches(self, within: StateSet) -> Iterator[tuple[Ints, Known]]:
        """Yield the indices of some states, ascending, with the formula's values there."""
        for stretch, chosen in self._stretches(within):
            indices, (value, span) = np.arange(stretch.start, stretch.stop), self.at(stretch)
            parts = (np.broadcast_to(part, indices.shape)[chosen] for part in (value, *span))
            yield indices[chosen], Known(next(parts), Range(*parts))

    def truth(self, within: StateSet) -> Truth:
        """Return those of the states in which the formula holds, and in which it may."""
        space = self._space
        sure = doubtful = within - within
        for stretch, chosen in self._stretches(within):
            # A checkpoint then keeps two bits a state, and not the values.
            texts = self._analysis.engine.once(partial(self._bits, stretch, chosen), "truth")
            yes, maybe = (np.flatnonzero(_unpacked(text)) + stretch.start for text in texts)
            sure, doubtful = sure | space.among(yes), doubtful | space.among(maybe)
        return Truth(sure, sure | doubtful)

    def at(self, stretch: range) -> Known:
        """Return the formula's values in these states."""
        known = [
            each if isinstance(each, Known) else read(each, is_probability(query), stretch)
            for query, each in zip(self._checked.queries, self._answers, strict=True)
        ]
        known += [self._part(part, np.arange(stretch.start, stretch.stop)) for part in self._parts]
        return combined(self._formula, known)

    def _stretches(self, within: StateSet) -> Iterator[tuple[range, Bools]]:
        states, mask = self._space.layout.states, self._analysis.mask(within)
        for first in range(0, states, STRETCH):
            indices = np.arange(first, min(first + STRETCH, states))
            chosen = mask.at(indices) != 0 if mask else np.ones(len(indices), bool)
            if chosen.any():
                yield range(first, first + len(indices)), chosen

    def _bits(self, stretch: range, chosen: Bools) -> list[str]:
        span = self.at(stretch).span
        flags = chosen & (span.low != 0), chosen & (span.low != span.high)
        return [base64.b64encode(np.packbits(each).data).decode() for each in flags]

    def _part(self, part: Expression, indices: Ints) -> Known:
        if part in self._sets:
            value = self._sets[part].at(indices)
            return Known(value, Range(value, value))
        table = self._space.values(indices)

        def leaf(node: Read | Label) -> Floats | Ints:
            return (
                table[:, node.variable] if isinstance(node, Read) else self._sets[node].at(indices)
            )

        value, failed = evaluate_masked(part, leaf)
        ends = (np.where(failed, end, value) for end in anything(part.type)[:2])
        return Known(value, Range(*ends))


def read(values: Values, probability: bool, stretch: range) -> Known:
    """Fetch the values of some states from their ranks."""
    value, error = (
        x.get(np.arange(stretch.start, stretch.stop)) for x in (values.value, values.error)
    )
    with np.errstate(invalid="ignore"):
        low, high = np.fmax(value - error, -np.inf), np.fmin(value + error, np.inf)
    if not probability:
        return Known(value, Range(low, high))
    value, low, high = (np.clip(each, 0.0, 1.0) for each in (value, low, high))
    return Known(value, Range(low, high, values.sharp & (error > 0)))


def combined(formula: Expression, answers: Sequence[Known]) -> Known:
    """Apply a formula that reads nothing but its answers."""
    span = range_of(formula, [each.span for each in answers])
    value = evaluate_masked(formula, lambda answer: answers[answer.query].value)[0]
    return Known(np.where(span.certain, span.low, value), span)


def pinned(space: StateSpace, checked: Property) -> Property:
    """Return the property with what it reads of the state replaced by the initial state's value."""
    formula, parts = _abstracted(checked)
    if not parts:
        return checked
    row = space.values(np.array([space.initial]))[0]

    def leaf(node: Read | Label) -> int:
        return row[node.variable] if isinstance(node, Read) else space.initial in space.where(node)

    literals = [Literal(part.type, evaluate(part, leaf).item()) for part in parts]
    copies: dict[Expression, Expression] = {}
    for node in postorder(formula):
        copies[node] = node
        if isinstance(node, Answer) and node.query >= len(checked.queries):
            copies[node] = literals[node.query - len(checked.queries)]
        elif isinstance(node, Operation):
            copies[node] = replace(node, operands=tuple(copies[each] for each in node.operands))
    return replace(checked, formula=copies[formula])


def _abstracted(checked: Property) -> tuple[Expression, list[Expression]]:
    """Make a further answer of each largest part that reads the state and no query."""
    reading: set[Expression] = set()
    copies: dict[Expression, Expression] = {}  # of the nodes that hold an answer
    parts: dict[Expression, Answer] = {}

    def copy(node: Expression) -> Expression:
        if node in copies or node not in reading:
            return copies.get(node, node)
        return parts.setdefault(node, Answer(len(checked.queries) + len(parts), node.type))

    for node in postorder(checked.formula):
        operands = node.operands if isinstance(node, Operation) else ()
        if isinstance(node, Answer):
            copies[node] = node
        elif isinstance(node, Operation) and any(each in copies for each in operands):
            copies[node] = replace(node, operands=tuple(map(copy, operands)))
        elif isinstance(node, Read | Label) or any(each in reading for each in operands):
            reading.add(node)
    return copy(checked.formula), [*parts]


def _unpacked(text: str) -> Ints:
    return np.unpackbits(np.frombuffer(base64.b64decode(text), np.uint8))
