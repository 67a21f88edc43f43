"""A model's text to a checked `Model`."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise

from wavefront.errors import InputError, Place, TooLargeError
from wavefront.language import walk
from wavefront.language.expressions import (
    INT_MAX,
    INT_MIN,
    Constant,
    Expression,
    Literal,
    Read,
    Type,
)
from wavefront.language.model import Branch, Command, Model, RewardItem, Scope, Variable
from wavefront.language.prism.composition import Process, action_names, any_of, compose
from wavefront.language.prism.modules import Module, read_modules, require_few_terms
from wavefront.language.prism.parser import Node, parse
from wavefront.language.prism.resolver import (
    BUILT_IN_LABELS,
    Given,
    Renaming,
    Resolver,
    missing_constants,
)
from wavefront.language.prism.tokens import Token, tokenise
from wavefront.util.messages import suggestion

MOST_VARIABLES = 5_000  # compiled code recurses by variable, on a stack of a few megabytes

_UNIT_RATE = Literal(Type.DOUBLE, 1.0)
_DISCRETE = ("dtmc", "probabilistic")
_OTHER_TYPES = {
    "mdp": "Markov decision process",
    "nondeterministic": "mdp",
    "pomdp": "partially observable Markov decision process",
    "ctmdp": "continuous-time Markov decision process",
    "pta": "probabilistic timed automaton",
    "popta": "partially observable probabilistic timed automaton",
    "lts": "labelled transition system",
    "ma": "Markov automaton",
    **dict.fromkeys(("smg", "csg", "tptg"), "stochastic game"),
}


def load_model(text: str, source: str, constants: Mapping[str, Given] | None = None) -> Model:
    """Check a model. `constants` fill its undefined constants, and override defined ones."""
    given = constants or {}
    declared = model_constants(text, source)
    for name in given:
        if name not in declared:
            listing = f"its constants are {', '.join(declared)}" if declared else "it has none"
            raise InputError(f"the model has no constant {name}; {listing}", Place(source))
    syntax = _syntax(text, source)
    missing = [
        node.children[1]
        for node in syntax.all("constant")
        if len(node.children) == 2 and node.children[1].text not in given
    ]
    if missing:
        raise missing_constants([name.text for name in missing], missing[0].place)
    return _Loader(syntax, given).model(source)


def model_constants(text: str, source: str) -> list[str]:
    """Name the constants that the model declares."""
    return [node.children[1].text for node in _syntax(text, source).all("constant")]


@functools.lru_cache(maxsize=1)  # a parameter study loads one text many times
def _syntax(text: str, source: str) -> Node:
    place = Place(source)
    tokens = tokenise(text, Place(source, 1))
    if not tokens:
        raise InputError("the model is empty", place)
    _mark_type(tokens)
    _refuse_intervals(tokens)
    syntax = parse(tokens, "model", place)
    types = syntax.all("ctmc") + syntax.all("dtmc")
    if not types:
        cause = "the model states no type, which makes it an mdp; start it with ctmc or dtmc"
        raise InputError(cause, tokens[0].place)
    if len(types) > 1:
        raise InputError("the model's type is stated twice", types[1].place)
    if not syntax.all("module"):
        raise InputError("the model has no module", place)
    return syntax


def _mark_type(tokens: list[Token]) -> None:
    """This comes before parsing, since other types have syntax that the grammar lacks."""
    starts = {";", "ctmc", "stochastic", "dtmc", "endmodule", "endrewards", "endinit", "endsystem"}
    for index, token in enumerate(tokens):
        if token.kind == "NAME" and (token.text in _OTHER_TYPES or token.text in _DISCRETE):
            after_declaration = index == 0 or tokens[index - 1].kind in starts
            before_word = all(each.text[0].isalpha() for each in tokens[index + 1 : index + 2])
            if after_declaration and before_word and token.text in _DISCRETE:
                token.kind = "dtmc"  # elsewhere the word is free for use as a name
            elif after_declaration and before_word:
                kind = f"{token.text} ({_OTHER_TYPES[token.text]})"
                cause = f"the model type {kind} is not supported, only ctmc and dtmc"
                raise InputError(cause, token.place)


def _refuse_intervals(tokens: list[Token]) -> None:
    for before, token in pairwise(tokens):
        if token.kind == "[" and before.kind in ("->", "+"):
            cause = "interval models are not supported: give one number in place of [low,high]"
            raise InputError(cause, token.place)


class _Loader:
    """The checks that turn a model's syntax tree into a `Model`."""

    def __init__(self, syntax: Node, given: Mapping[str, Given]) -> None:
        self._syntax = syntax
        self._resolver = Resolver(given)
        self._discrete = bool(syntax.all("dtmc"))
        self._variables: list[Variable] = []
        self._commands: list[Command] = []
        self._shaping: list[Expression] = []  # all that decides which states there are

    def model(self, source: str) -> Model:
        resolver = self._resolver
        definitions = [n for n in self._syntax.children if n.kind in ("constant", "formula")]
        names = [node.all("NAME")[0] for node in definitions]
        for name, node in zip(names, definitions, strict=True):
            resolver.declare(name.text, node, name.place)
        modules = read_modules(self._syntax, resolver)
        declarations = self._declare_variables(modules)
        require_few_terms(modules, resolver)
        defined = {name.text: resolver.expression(name) for name in names}
        formulas = {name: e for name, e in defined.items() if resolver.is_formula(name)}
        constants = {
            n: e for n, e in defined.items() if isinstance(e, Constant) and n not in formulas
        }
        starts = tuple(self._variable(node, module) for node, module in declarations)
        initial = self._initial_condition([node for node, _ in declarations]) or starts
        processes = {module.name: self._process(module) for module in modules}
        systems = self._syntax.all("system")
        actions = compose(processes, systems)
        titles, rewards = self._rewards(action_names(processes, systems))
        variables, discrete = tuple(self._variables), self._discrete
        scope = Scope(variables, self._labels(), titles, constants, formulas, discrete)
        structural, commands = walk.constants(*self._shaping), tuple(self._commands) * discrete
        return Model(source, scope, initial, actions, rewards, structural, commands)

    def _declare_variables(self, modules: list[Module]) -> list[tuple[Node, Module | None]]:
        """Number the variables as PRISM does: the global ones come first."""
        declarations: list[tuple[Node, Module | None]] = [
            (node.children[0], None) for node in self._syntax.all("global")
        ]
        declarations += [
            (node, module) for module in modules for node in module.body.all("variable")
        ]
        if len(declarations) > MOST_VARIABLES:
            raise TooLargeError(
                f"{self._syntax.place.source}: the model has {len(declarations):,} variables; "
                f"the limit is {MOST_VARIABLES:,}"
            )
        for index, (node, module) in enumerate(declarations):
            name, place = node.children[0].text, node.place
            if module and module.is_copy:
                name, place = module.renaming(name), module.declaration.place
            self._resolver.declare(name, node, place)
            boolean = node.children[1].kind == "bool"
            self._resolver.known[name] = Read(Type.BOOL if boolean else Type.INT, index)
        return declarations

    def _variable(self, node: Node, module: Module | None) -> int:
        """Record a variable, and return its start value."""
        renaming = module.renaming if module else self._resolver.plain
        written, domain, *start = node.children
        name, boolean = renaming(written.text), domain.kind == "bool"
        low, high = (0, 1) if boolean else (INT_MIN, INT_MAX)
        value = 0
        if domain.kind == "range":
            what = f"the range of {name}"
            low, high = (self._fixed(end, Type.INT, what, renaming) for end in domain.children)
            if low > high:
                raise InputError(f"the range [{low}..{high}] of {name} is empty", node.place)
            value = low
        if start:
            wanted = Type.BOOL if boolean else Type.INT
            value = self._fixed(start[0], wanted, f"the start value of {name}", renaming)
        if not low <= value <= high:
            cause = f"the initial value {value} of {name} is out of its range [{low}..{high}]"
            raise InputError(cause, node.place)
        self._variables.append(Variable(name, low, high, boolean, module.name if module else None))
        return value

    def _fixed(self, node: Node, wanted: Type, what: str, renaming: Renaming) -> int:
        expression = self._shape(node, wanted, what, renaming)
        return int(self._resolver.fixed_value(expression, wanted, what, node.place))

    def _shape(
        self, node: Node, wanted: Type, what: str, renaming: Renaming | None = None
    ) -> Expression:
        self._shaping.append(self._resolver.typed(node, wanted, what, renaming))
        return self._shaping[-1]

    def _initial_condition(self, variables: list[Node]) -> Expression | None:
        conditions = self._syntax.all("init")
        if not conditions:
            return None
        if len(conditions) > 1:
            raise InputError("init ... endinit appears twice", conditions[1].place)
        for variable in variables:
            if len(variable.children) == 3:
                cause = "a variable cannot have a start value in a model with init ... endinit"
                raise InputError(cause, variable.place)
        return self._shape(conditions[0].children[0], Type.BOOL, "init ... endinit")

    def _process(self, module: Module) -> Process:
        renaming = module.renaming
        branches, weight = defaultdict(list), "a probability" if self._discrete else "a rate"
        for command in module.body.all("command"):
            label, condition, *outcomes = command.children
            action = renaming(label.children[0].text) if label.children else ""
            guard = self._shape(condition, Type.BOOL, "a guard", renaming)
            for outcome in outcomes:
                rate: Expression = _UNIT_RATE
                update = outcome
                if outcome.kind == "branch":
                    written, update = outcome.children
                    rate = self._resolver.typed(written, Type.DOUBLE, weight, renaming)
                assignments = self._assignments(update, module, action)
                branches[action].append(Branch(guard, rate, assignments, outcome.place))
            self._commands.append(tuple(branches[action][-len(outcomes) :]))
        return {action: any_of(parts) for action, parts in branches.items()}

    def _assignments(self, update: Node, module: Module, action: str) -> dict[int, Expression]:
        assignments = {}
        for assignment in update.children:
            written, value = assignment.children
            name, place = module.renaming(written.text), written.place
            target = self._resolver.known.get(name)
            if name not in self._resolver.declarations:
                raise self._resolver.unknown(name, place)
            if not isinstance(target, Read):
                raise InputError(f"{name} is not a variable, so it cannot be updated", place)
            owner = self._variables[target.variable].module
            if owner not in (None, module.name):
                cause = f"the module {module.name} cannot update {name}, which belongs to {owner}"
                raise InputError(cause, place)
            if owner is None and action:
                cause = f"a command with an action, [{action}], cannot update the global {name}"
                raise InputError(cause, place)
            if target.variable in assignments:
                raise InputError(f"{name} is assigned twice in one update", place)
            what = f"the new value of {name}"
            assignments[target.variable] = self._shape(value, target.type, what, module.renaming)
        return assignments

    def _labels(self) -> dict[str, Expression]:
        labels = {}
        for node in self._syntax.all("label"):
            name, body = node.children[0].text, node.children[1]
            if name in labels or name in BUILT_IN_LABELS:
                problem = "is declared twice" if name in labels else "is built in"
                raise InputError(f'the label "{name}" {problem}', node.place)
            labels[name] = self._resolver.typed(body, Type.BOOL, f'the label "{name}"')
        return labels

    def _rewards(
        self, actions: set[str]
    ) -> tuple[tuple[str | None, ...], tuple[tuple[RewardItem, ...], ...]]:
        titles, structures = [], []
        seen = set()
        for node in self._syntax.all("rewards"):
            title = next((name.text for name in node.all("QUOTED")), None)
            if title and title in seen:
                raise InputError(f'the reward structure "{title}" is declared twice', node.place)
            seen.add(title)
            titles.append(title)
            structures.append(tuple(self._reward_item(item, actions) for item in node.all("item")))
        return tuple(titles), tuple(structures)

    def _reward_item(self, item: Node, actions: set[str]) -> RewardItem:
        *label, condition, amount = item.children
        action = "".join(name.text for name in label[0].children) if label else None
        if action and action not in actions:
            cause = f"unknown action {action}{suggestion(action, sorted(actions))}"
            raise InputError(cause, item.place)
        guard = self._resolver.typed(condition, Type.BOOL, "a reward's guard")
        value = self._resolver.typed(amount, Type.DOUBLE, "a reward")
        return RewardItem(action, guard, value, item.place)
