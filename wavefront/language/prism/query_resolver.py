"""A property's syntax tree to queries, with its labels and named properties looked up."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from wavefront.errors import InputError, Place
from wavefront.language import queries
from wavefront.language.expressions import (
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
from wavefront.language.queries import Query
from wavefront.language.walk import Recursion, postorder
from wavefront.util.codepages import as_spelled
from wavefront.util.messages import suggestion

_FORMS = {
    "S": "S takes a condition",
    "P": "P takes F, G or U",
    "T": "T takes F, without a time bound",
    "R": "R takes S, I=t, C<=t, or F without a time bound",
}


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
        own: list[Query] = []
        copies: dict[Expression, Expression] = {}
        for part in postorder(formula):
            self.count(node)
            if isinstance(part, Read | Label):
                form = "a variable or a label outside the brackets of S, P, R or T"
                raise UnsupportedError(
                    f"{form}; for its long-run probability write S=? [ ... ]", node.place
                )
            if isinstance(part, Answer):
                copies[part] = Answer(len(own))
                own.append(self._queries[part.query])
            elif isinstance(part, Operation):
                copies[part] = replace(part, operands=tuple(copies[o] for o in part.operands))
            else:
                copies[part] = part
        return tuple(own), copies[formula]

    def resolve_property(self, node: Node) -> Recursion[Expression]:
        if node.kind == "QUOTED":
            return (yield from self._quoted(node))
        if node.kind == "query":
            return (yield from self._answer(node))
        if node.kind == "UNSUPPORTED":
            raise UnsupportedError(node.text, node.place)
        raise UnsupportedError("F, G or U nested in another operator (LTL)", node.place)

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
        letter, *structure, question, path = node.children
        query = yield from self._query(letter.text, structure, path)
        self._queries.append(query)
        answer = Answer(len(self._queries) - 1)
        if question.kind == "asked":
            return answer
        order, written = question.children
        bound = yield self.resolve(written, self.plain)
        value = self.fixed_value(bound, Type.DOUBLE, "a threshold", written.place)
        if math.isnan(value) or (letter.text in "PS" and not 0 <= value <= 1):
            raise InputError(f"the threshold {value:g} is out of range", written.place)
        return operators.operation(Operator[order.kind.upper()], [answer, bound], node.place)

    def _query(self, letter: str, structure: list[Node], path: Node) -> Recursion[Query]:
        reward = (yield from self._reward(structure, path.place)) if letter == "R" else 0
        operator = path.children[0].text if path.kind == "temporal" else ""
        bounds = path.all("time") + path.all("interval")
        if letter == "S" and path.kind not in ("temporal", "path"):
            return queries.LongRunProbability((yield from self._condition(path)))
        if letter == "R" and path.kind == "long_run":
            return queries.LongRunReward(reward)
        if letter == "R" and path.kind in ("instant", "cumulative"):
            time = yield from self._time(path.children[0])
            return (queries.InstantReward if path.kind == "instant" else queries.CumulativeReward)(
                reward, time
            )
        if letter in "RT" and operator == "F" and not bounds:
            target = yield from self._condition(path.children[-1])
            return queries.RewardUntil(reward if letter == "R" else None, target)
        if letter == "P" and path.kind in ("temporal", "path"):
            hold = TRUE if operator else (yield from self._condition(path.children[0]))
            start, end = (yield from self._interval(bounds[0])) if bounds else (0.0, math.inf)
            target = yield from self._condition(path.children[-1])
            return (
                queries.Always(target, start, end)
                if operator == "G"
                else queries.Until(hold, target, start, end)
            )
        if path.kind not in ("temporal", "path"):
            yield self.resolve(path, self.plain)  # it may have a more specific fault
        raise UnsupportedError(_FORMS[letter], path.place)

    def _condition(self, node: Node) -> Recursion[Expression]:
        condition = yield self.resolve(node, self.plain)
        parts = postorder(condition)
        self.count(node, len(parts))
        if any(isinstance(part, Answer) for part in parts):
            raise UnsupportedError("S, P, R or T nested in another query", node.place)
        return operators.require(condition, Type.BOOL, "a query's condition", node.place)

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
        """A single instant has no probability, so a strict bound is as good as the other."""
        first, second = node.children
        time = yield from self._time(second)
        if node.kind == "interval":
            start = yield from self._time(first)
            if start > time:
                raise InputError(f"the time interval [{start:g},{time:g}] is empty", node.place)
            return start, time
        if first.kind == "less" and not time:
            raise InputError("the time bound <0 leaves no time", node.place)
        if first.kind in ("less", "at_most"):
            return 0.0, time
        return time, time if first.kind == "equal" else math.inf

    def _time(self, node: Node) -> Recursion[float]:
        if self._scope.discrete:
            raise UnsupportedError("a bound on the steps of a DTMC", node.place)
        written = yield self.resolve(node, self.plain)
        time = self.fixed_value(written, Type.DOUBLE, "a time bound", node.place)
        if not 0 <= time < math.inf:
            raise InputError(f"the time bound {time:g} is negative or not finite", node.place)
        return time + 0.0
