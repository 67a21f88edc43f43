"""A JANI model's variables, under names that a property can use.

A transient variable is no part of the state. It is read as a variable with a negative index, until
its value in a state or on a transition is put for it.
"""

from __future__ import annotations

from wavefront.errors import TooLargeError
from wavefront.language import walk
from wavefront.language.document import Node
from wavefront.language.expressions import INT_MAX, INT_MIN, Expression, Read, Type
from wavefront.language.jani import arrays
from wavefront.language.jani.arrays import Term
from wavefront.language.jani.resolver import Declared, Namespace, Resolver
from wavefront.language.model import Variable
from wavefront.language.names import Names
from wavefront.language.prism.load import MOST_VARIABLES
from wavefront.util.messages import shown


class Variables:
    """The variables declared so far."""

    def __init__(self, resolver: Resolver, names: Names) -> None:
        self._resolver, self._names = resolver, names
        self.state: list[Variable] = []
        self.starts: list[int | None] = []  # None where any value may be the initial one
        self.defaults: dict[int, Expression] = {}  # the transient variables' initial values
        self.reads: dict[int, Read] = {}
        self.names: dict[int, str] = {}

    def declare(self, parent: Node, scope: Namespace, owner: str | None) -> None:
        """Add the variables of the model, or of the automaton `owner`, to its namespace."""
        for name, node in parent.named("variables").items():
            if name in scope.names or name in self._resolver.declarations:
                raise node.error(f"{shown(name)} is already a constant or a global variable")
            node.only("name", "type", "transient", "initial-value")
            scope.names[name] = self._declared(name, node, scope, owner)

    def location(self, owner: str, count: int, start: int | None, node: Node) -> Read:
        """Add the variable that numbers an automaton's locations."""
        variable = Variable(self._names.new(f"{owner}_location"), 0, count - 1, False, owner)
        return self._add(variable, start, node)

    def require_lasting(self, expression: Expression, what: str, node: Node) -> None:
        """Raise InputError if an expression reads a transient variable."""
        if (first := min(walk.variables(expression), default=0)) < 0:
            raise node.error(f"{what} may not use the transient variable {self.names[first]}")

    def _declared(self, name: str, node: Node, scope: Namespace, owner: str | None) -> Term:
        resolver, declared = self._resolver, Declared.of(node["type"])
        transient, what = node.flag("transient"), f"the initial value of {name}"
        written = node["initial-value"] if transient else node.get("initial-value")
        if declared.base is Type.DOUBLE and not transient:
            raise node.error(f"the real variable {name} is not supported, unless it is transient")
        if declared.dimensions and not written:
            raise node.error(f"the array {name} needs an initial value, which gives its length")
        low, high = (0, 1) if transient else self._range(name, declared, node, scope)
        boolean = declared.base is Type.BOOL
        if not written:
            variable = Variable(self._names.own(name, owner), low, high, boolean, owner)
            return self._add(variable, None, node)
        initial = resolver.term(written, scope, declared, what)
        reads = []
        for suffix, leaf in arrays.leaves(initial):
            value, own = resolver.fixed(leaf, what, written), self._names.own(name, owner, suffix)
            if transient:
                index = ~len(self.defaults)
                self.defaults[index], self.names[index] = leaf, own
                reads.append(self.reads.setdefault(index, Read(declared.base, index)))
                continue
            if not low <= value <= high:
                cause = f"the initial value {value} of {own} is out of its range [{low}..{high}]"
                raise written.error(cause)
            resolver.shaping.append(leaf)
            reads.append(self._add(Variable(own, low, high, boolean, owner), int(value), node))
        in_order = iter(reads)
        return arrays.zipped(lambda _: next(in_order), [initial], node.place)

    def _range(
        self, name: str, declared: Declared, node: Node, scope: Namespace
    ) -> tuple[int, int]:
        if declared.base is Type.BOOL:
            return 0, 1
        resolver, ends, what = self._resolver, [INT_MIN, INT_MAX], f"the range of {name}"
        for k, end in enumerate((declared.low, declared.high)):
            if end:
                resolver.shaping.append(resolver.typed(end, scope, Type.INT, what))
                ends[k] = int(resolver.fixed(resolver.shaping[-1], what, end))
        low, high = max(ends[0], INT_MIN), min(ends[1], INT_MAX)
        if low > high:
            raise node.error(f"the range [{ends[0]}..{ends[1]}] of {name} has no 32-bit value")
        return low, high

    def _add(self, variable: Variable, start: int | None, node: Node) -> Read:
        if (index := len(self.state)) == MOST_VARIABLES:
            cause = f"the model has over the limit of {MOST_VARIABLES:,} variables"
            raise TooLargeError(f"{node.place}: {cause}")
        self.state.append(variable)
        self.starts.append(start)
        self.names[index] = variable.name
        return self.reads.setdefault(
            index, Read(Type.BOOL if variable.boolean else Type.INT, index)
        )
