"""A property's syntax tree to queries, with its labels and named properties looked up."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from wavefront.errors import InputError, Place, TooLargeError
from wavefront.language import queries
from wavefront.language.expressions import (
    EXACT,
    Answer,
    Expression,
    Label,
    Operation,
    Operator,
    Read,
    Type,
)
from wavefront.language.model import Scope
from wavefront.language.prism import operators
from wavefront.language.prism.parser import Node
from wavefront.language.prism.resolver import BUILT_IN_LABELS, TRUE, Given, Resolver
from wavefront.language.queries import (
    Filter,
    Nested,
    Property,
    Quantified,
    Query,
    Reduction,
    conditions,
    is_timed,
    type_of,
)
from wavefront.language.walk import Recursion, postorder
from wavefront.util.codepages import as_spelled
from wavefront.util.messages import suggestion

MOST_NESTED = 50  # queries within queries; checking them recurses

_LTL = "LTL, in which path operators nest or combine"
_FORMS = {
    "S": "S takes a condition",
    "T": "T takes F, without a time bound",
    "R": "R takes S, I=t, C, C<=t, or F without a time bound, and no LTL",
} | {letter: f"{letter} takes one of X, F, G, U, W and R, and no LTL" for letter in "PEA"}
_REDUCTIONS = {each.value: each for each in Reduction} | {
    "+": Reduction.SUM,
    "&": Reduction.FORALL,
    "|": Reduction.EXISTS,
}
_OF_TRUTH = (Reduction.COUNT, Reduction.FORALL, Reduction.EXISTS)
_OF_ANY = (Reduction.STATE, Reduction.FIRST, Reduction.PRINT, Reduction.PRINT_ALL)


class UnsupportedError(InputError):
    """A property is PRISM's, but outside the forms that Wavefront answers."""

    def __init__(self, form: str, place: Place | None = None) -> None:
        super().__init__(f"unsupported property: {form}", place)


class QueryResolver(Resolver):
    """A resolver of names that also knows labels, named properties and queries."""

    def __init__(self, scope: Scope, given: Mapping[str, Given]) -> None:
        super().__init__(given)
        self._scope = scope
        self._queries: list[Query] = []  # of all properties, since one may refer to another
        self._depths: dict[Query, int] = {}
        self._titles: dict[str, Node] = {}  # the bodies of the labels and the named properties
        self._titled: dict[str, Expression] = {name: Label(name) for name in BUILT_IN_LABELS}
        for index, variable in enumerate(scope.variables):
            self.known[variable.name] = Read(Type.BOOL if variable.boolean else Type.INT, index)
        self.known |= {**scope.constants, **scope.formulas}

    def declare_statement(self, node: Node) -> None:
        if node.kind in ("constant", "formula"):
            self.declare(node.all("NAME")[0].text, node, node.place)
        elif len(node.children) == 2:
            name = node.children[0].text
            if name in self._titles or name in self._titled or name in self._scope.labels:
                raise InputError(f'"{name}" already names a label or a property', node.place)
            self._titles[name] = node

    def property(self, node: Node) -> tuple[tuple[Query, ...], Expression]:
        """Return a property's own queries, and its formula with them numbered from 0."""
        formula = self.expression(node.children[0])  # a name, if it has one, leads to the body
        whole = self._closed(formula, node, outermost=True)
        if not whole.queries and any(isinstance(p, Read | Label) for p in postorder(formula)):
            form = "a variable or a label outside the brackets of S, P, R or T"
            raise UnsupportedError(
                f"{form}; for its long-run probability write S=? [ ... ]", node.place
            )
        return whole.queries, whole.formula

    def _closed(self, formula: Expression, node: Node, outermost: bool = False) -> Property:
        """Return a formula with its own queries, numbered from 0."""
        own: list[Query] = []
        copies: dict[Expression, Expression] = {}
        for part in postorder(formula):
            self.count(node)
            if isinstance(part, Answer):
                copies[part] = Answer(len(own), part.type)
                own.append(query := self._queries[part.query])
                is_range = isinstance(query, Filter) and query.reduction is Reduction.RANGE
                if is_range and not (outermost and part is formula):
                    raise UnsupportedError("a range within a formula; use min or max", node.place)
            elif isinstance(part, Operation):
                copies[part] = replace(part, operands=tuple(copies[o] for o in part.operands))
            else:
                copies[part] = part
        return Property("", None, tuple(own), copies[formula])

    def _asked(self, query: Query, place: Place) -> Answer:
        """Number a query, within the limit on nesting."""
        parts = conditions(query.path if isinstance(query, Quantified) else query).values()
        inner = [part.operand for part in parts if isinstance(part, Nested)]
        inner += [query.operand] if isinstance(query, Filter) else []
        depths = (self._depths[each] for operand in inner for each in operand.queries)
        self._depths[query] = 1 + max(depths, default=0)
        if self._depths[query] > MOST_NESTED:
            raise TooLargeError(f"{place}: queries nest past the limit of {MOST_NESTED}")
        self._queries.append(query)
        return Answer(len(self._queries) - 1, type_of(query))

    def resolve_property(self, node: Node) -> Recursion[Expression]:
        match node.kind:
            case "QUOTED":
                return (yield from self._quoted(node))
            case "query":
                return (yield from self._answer(node))
            case "quantified":
                letter, written = node.children
                path = yield from self._path(letter.text, written)
                if is_timed(path):
                    raise UnsupportedError(f"a time bound within {letter.text}", node.place)
                return self._asked(Quantified(letter.text == "A", path), node.place)
            case "filter":
                _, name, body, *states = node.children
                operand = yield self.resolve(body, self.plain)
                return (yield from self._filter(name.text, operand, states, node))
            case "UNSUPPORTED":
                raise UnsupportedError(node.text, node.place)
        raise UnsupportedError(_LTL, node.place)

    def _quoted(self, node: Node) -> Recursion[Expression]:
        name = node.text
        if name not in self._titles:
            name = as_spelled(name, self._scope.labels)
        if name in self._scope.labels:
            return self._scope.labels[name]
        if name not in self._titled:
            if name not in self._titles:
                hint = suggestion(name, [*self._titles, *self._scope.labels])
                if name in self.known:
                    hint = f"; {name} is not a label, so write it without quotes"
                raise InputError(f'unknown label "{name}"{hint}', node.place)
            title = self._titles[name]
            body = yield from self.definition(f'"{name}"', title.children[1], self.plain)
            if title.kind == "label":
                operators.require(body, Type.BOOL, f'the label "{name}"', title.place)
            self._titled[name] = body
        return self._titled[name]

    def unknown(self, name: str, place: Place) -> InputError:
        if name in self._scope.labels or name in self._titles or name in self._scope.rewards:
            return InputError(f'unknown name {name}; write "{name}", in double quotes', place)
        return super().unknown(name, place)

    def _answer(self, node: Node) -> Recursion[Expression]:
        braces = node.all("braces")
        word, *structure, question, path = node.children[: -1 if braces else None]
        letter = word.text[0]
        result: Expression = self._asked(
            (yield from self._query(letter, structure, path)), node.place
        )
        if question.kind == "threshold":
            order, written = question.children
            bound = yield self.resolve(written, self.plain)
            value = self.fixed_value(bound, Type.DOUBLE, "a threshold", written.place)
            if math.isnan(value) or (letter in "PS" and not 0 <= value <= 1):
                raise InputError(f"the threshold {value:g} is out of range", written.place)
            result = operators.operation(Operator[order.kind.upper()], [result, bound], node.place)
        if not braces:
            return result
        states, *words = braces[0].children
        if not (wanted := {each.text for each in words}) <= {"min", "max"}:
            raise InputError("a filter in braces ends with {min}, {max} or both", node.place)
        name = "range" if len(wanted) == 2 else next(iter(wanted), "state")
        name = "forall" if result.type is Type.BOOL else name
        return (yield from self._filter(name, result, [states], node))

    def _filter(
        self, name: str, operand: Expression, states: list[Node], node: Node
    ) -> Recursion[Expression]:
        chosen = self._nested((yield from self._truth(states[0])), node) if states else TRUE
        if name == "store":  # PRISM keeps the values for an export, which needs no filter here
            return operand
        if (reduction := _REDUCTIONS.get(name)) is None:
            known = ", ".join(each.value for each in Reduction)
            raise InputError(f"unknown filter {name}; the filters are {known}", node.place)
        if reduction not in _OF_ANY:
            wanted = Type.BOOL if reduction in _OF_TRUTH else Type.DOUBLE
            operators.require(operand, wanted, f"the operand of filter({name}, ...)", node.place)
        query = Filter(reduction, self._closed(operand, node), chosen, node.place)
        return self._asked(query, node.place)

    def _query(self, letter: str, structure: list[Node], path: Node) -> Recursion[Query]:
        if letter == "P":
            return (yield from self._path(letter, path))
        reward = (yield from self._reward(structure, path.place)) if letter == "R" else 0
        if letter == "S" and path.kind not in ("temporal", "path"):
            return queries.LongRunProbability(self._nested((yield from self._truth(path)), path))
        if letter == "R" and path.kind == "long_run":
            return queries.LongRunReward(reward)
        if letter == "R" and path.kind == "cumulative" and not path.children:
            return queries.TotalReward(reward)
        if letter == "R" and path.kind in ("instant", "cumulative"):
            time = yield from self._time(path.children[0])
            return (queries.InstantReward if path.kind == "instant" else queries.CumulativeReward)(
                reward, time
            )
        eventually = path.kind == "temporal" and path.children[0].text == "F"
        if letter in "RT" and eventually and len(path.children) == 2:
            target = self._nested((yield from self._truth(path.children[-1])), path)
            return queries.RewardUntil(reward if letter == "R" else None, target)
        if path.kind not in ("temporal", "path"):
            yield self.resolve(path, self.plain)  # it may have a more specific fault
        raise UnsupportedError(_FORMS[letter], path.place)

    def _path(self, letter: str, node: Node) -> Recursion[queries.Path]:
        """Bring a path formula, or its negation, into the form of an until or of a release."""
        negated, written = False, node
        while node.kind == "negation":
            negated, node = not negated, node.children[0]
        if node.kind not in ("temporal", "path"):
            yield self.resolve(written, self.plain)
            raise UnsupportedError(_FORMS[letter], node.place)
        operator = node.children[node.kind == "path"].text
        bounds = node.all("time") + node.all("interval")
        left = (yield from self._truth(node.children[0])) if node.kind == "path" else None
        span = (yield from self._interval(bounds[0])) if bounds else (0.0, math.inf)
        right = yield from self._truth(node.children[-1])
        if operator == "W" and left:
            left, right = right, operators.operation(Operator.OR, [left, right], node.place)

        def condition(part: Expression) -> Expression:
            part = operators.operation(Operator.NOT, [part], node.place) if negated else part
            return self._nested(part, node)

        if operator == "X":
            return queries.Next(condition(right))
        if (operator in "FU") != negated:
            return queries.Until(condition(left) if left else TRUE, condition(right), *span)
        return queries.Always(condition(right), *span, left and condition(left))

    def _truth(self, node: Node) -> Recursion[Expression]:
        condition = yield self.resolve(node, self.plain)
        return operators.require(condition, Type.BOOL, "a query's condition", node.place)

    def _nested(self, condition: Expression, node: Node) -> Expression:
        operand = self._closed(condition, node)
        return Nested("nested", operand=operand) if operand.queries else condition

    def _reward(self, structure: list[Node], place: Place) -> Recursion[int]:
        names = self._scope.rewards
        if not names:
            raise InputError("the model has no reward structure", place)
        if not structure:
            return 0
        node = structure[0].children[0]
        if node.kind == "QUOTED":
            if (name := as_spelled(node.text, names)) not in names:
                listing = ", ".join(f'"{name}"' for name in names[:20] if name) or "no named one"
                cause = f'unknown reward structure "{node.text}"; the model has {listing}'
                raise InputError(cause, node.place)
            return names.index(name)
        written = yield self.resolve(node, self.plain)
        number = int(self.fixed_value(written, Type.INT, "a reward structure's number", node.place))
        if not 1 <= number <= len(names):
            cause = f"there is no reward structure {number}; they are numbered 1 to {len(names)}"
            raise InputError(cause, node.place)
        return number - 1

    def _interval(self, node: Node) -> Recursion[tuple[float, float]]:
        """In continuous time an instant has no probability, so a strict bound is like the other."""
        first, second = node.children
        time = yield from self._time(second)
        if node.kind == "interval":
            start = yield from self._time(first)
            if start > time:
                raise InputError(f"the time interval [{start:g},{time:g}] is empty", node.place)
            return start, time
        if first.kind == "less" and not time:
            raise InputError("the time bound <0 leaves no time", node.place)
        if self._scope.discrete:
            time += (first.kind == "greater") - (first.kind == "less")
        if first.kind in ("less", "at_most"):
            return 0.0, time
        return time, time if first.kind == "equal" else math.inf

    def _time(self, node: Node) -> Recursion[float]:
        written = yield self.resolve(node, self.plain)
        time = self.fixed_value(written, Type.DOUBLE, "a time bound", node.place)
        if not 0 <= time < math.inf:
            raise InputError(f"the time bound {time:g} is negative or not finite", node.place)
        if self._scope.discrete and (time % 1 or time >= EXACT):
            cause = f"the time bound {time:g} is no number of steps, as a DTMC needs"
            raise InputError(cause, node.place)
        return time + 0.0
