"""A JANI file's text to a checked `Model`.

The format is that of Budde, Dehnert, Hahn, Hartmanns, Junges and Turrini, "JANI: Quantitative
Model and Tool Interaction".
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress

from wavefront.errors import InputError, TooLargeError
from wavefront.language import walk
from wavefront.language.document import Node, parse
from wavefront.language.expressions import Constant, Expression, Read, Type
from wavefront.language.jani.automata import Automaton
from wavefront.language.jani.network import Network
from wavefront.language.jani.properties import PropertyWriter
from wavefront.language.jani.resolver import MissingConstantError, Namespace, Resolver
from wavefront.language.jani.rewards import Rewards
from wavefront.language.jani.variables import Variables
from wavefront.language.model import Model, Scope
from wavefront.language.names import Names
from wavefront.language.prism.resolver import BUILT_IN_LABELS, TRUE, Given, missing_constants
from wavefront.language.queries import Unsupported
from wavefront.util.messages import shown

MOST_AUTOMATA = 5_000

_OTHER_TYPES = {
    "lts": "labelled transition system",
    "mdp": "Markov decision process",
    "ctmdp": "continuous-time Markov decision process",
    "ma": "Markov automaton",
    "ta": "timed automaton",
    "pta": "probabilistic timed automaton",
    "sta": "stochastic timed automaton",
    "ha": "hybrid automaton",
    "pha": "probabilistic hybrid automaton",
    "sha": "stochastic hybrid automaton",
}
_MEMBERS = (
    *("jani-version", "name", "metadata", "type", "features", "actions", "constants"),
    *("variables", "functions", "restrict-initial", "properties", "automata", "system"),
)


def load_model(text: str, source: str, constants: Mapping[str, Given] | None = None) -> Model:
    """Check a model. `constants` fill its undefined constants, and override defined ones."""
    given, declared, root = constants or {}, model_constants(text, source), _document(text, source)
    for name in given:
        if name not in declared:
            listing = f"its constants are {', '.join(declared)}" if declared else "it has none"
            raise root.error(f"the model has no constant {name}; {listing}")
    loader = _Loader(root, given)
    try:
        return loader.model()
    except MissingConstantError:
        raise loader.missing_constants() from None


def model_constants(text: str, source: str) -> list[str]:
    """Name the constants that the model declares."""
    return list(_named(_document(text, source))[1].values())


def _named(root: Node) -> tuple[Names, dict[str, str]]:
    """Reserve the file's names, and return them with the identifier of each constant."""
    automata, constants = root.named("automata"), root.named("constants")
    written = [*constants, *root.named("variables")]
    for name, uses in Counter(_elements(root)).items():
        written += [*automata[name].named("variables")] * min(uses, 2)
    names = Names(written)
    return names, {name: names.own(name) for name in constants}


def _elements(root: Node) -> list[str]:
    """Name the automaton of each element of the system."""
    declared = root.named("automata")
    elements = root["system"].only("elements", "syncs").some("elements")
    if len(elements) > MOST_AUTOMATA:
        cause = f"the system has over the limit of {MOST_AUTOMATA:,} automata"
        raise TooLargeError(f"{root['system'].place}: {cause}")
    return [
        element.only("automaton", "input-enable")["automaton"].among(declared, "automaton")
        for element in elements
    ]


@functools.lru_cache(maxsize=1)  # a parameter study loads one text many times
def _document(text: str, source: str) -> Node:
    root = parse(text, source)
    if not isinstance(root.value, dict) or not (version := root.get("jani-version")):
        raise root.error('this is not a JANI model: "jani-version" is missing')
    if version.value != 1:
        raise version.error("only version 1 of JANI is supported")
    if (kind := root["type"].text()) not in ("ctmc", "dtmc"):
        words = f"{kind} ({_OTHER_TYPES[kind]})" if kind in _OTHER_TYPES else shown(kind)
        raise root["type"].error(f"the model type {words} is not supported, only ctmc and dtmc")
    if root.each("datatypes"):
        raise root["datatypes"].error("datatypes are not supported")
    return root.only(*_MEMBERS, "datatypes")


class _Loader:
    """The checks that turn a JANI document into a `Model`."""

    def __init__(self, root: Node, given: Mapping[str, Given]) -> None:
        self._root, self._given = root, given
        self._discrete = root["type"].text() == "dtmc"
        self._names, self._constants = _named(root)
        self._resolver = Resolver(root, self._constants, given)
        self._variables = Variables(self._resolver, self._names)

    def model(self) -> Model:
        root, resolver, variables = self._root, self._resolver, self._variables
        constants = self._known_constants()
        variables.declare(root, resolver.globals, None)
        automata = self._automata()
        initial = self._initial(automata)
        network = Network(automata, resolver, variables)
        actions = network.actions(root, self._discrete)
        rewards = Rewards(resolver, network, actions, variables.defaults, self._discrete)

        formulas = {
            variables.names[k]: network.in_state(variables.reads[k]) for k in variables.defaults
        }
        for read in resolver.globals.names.values():
            if isinstance(read, Read) and read.variable < 0 and read.type is not Type.BOOL:
                kinds, place = ["steps", rewards.in_states], root["variables"].place
                rewards.structure(read, kinds, variables.names[read.variable], place)
        visible, names = self._visible(automata), self._names
        writer = PropertyWriter(
            resolver, visible, network.in_state, rewards, variables.names, names, self._discrete
        )
        properties = self._properties(writer, isinstance(initial, tuple))
        labels = {
            name: condition
            for name, condition in formulas.items()
            if condition.type is Type.BOOL and name not in (*properties, *BUILT_IN_LABELS)
        }

        state, titles = tuple(variables.state), tuple(rewards.structures)
        formulas |= writer.formulas
        scope = Scope(state, labels, titles, constants, formulas, self._discrete, properties)
        for branch in (branch for command in network.commands for branch in command):
            resolver.shaping += [branch.guard, *branch.assignments.values()]
        structural, structures = walk.constants(*resolver.shaping), (*rewards.structures.values(),)
        commands = network.commands * self._discrete
        return Model(root.source, scope, initial, actions, structures, structural, commands)

    def missing_constants(self) -> InputError:
        """Ask for all the constants that the model needs. Others may be for its properties."""
        root, declarations = self._root, self._resolver.declarations
        keys = ("variables", "restrict-initial", "automata", "functions")
        waiting = [part for key in keys if (part := root.get(key))]
        used = set()
        while waiting:
            for name in waiting.pop().strings():
                if name in declarations and name not in used:
                    used.add(name)
                    is_given = self._constants[name] in self._given
                    waiting.append(declarations[name]["type"] if is_given else declarations[name])
        missing = [
            name
            for name, node in declarations.items()
            if name in used and self._constants[name] not in self._given and not node.get("value")
        ]
        names = [self._constants[name] for name in missing]
        return missing_constants(names, declarations[missing[0]].place)

    def _known_constants(self) -> dict[str, Constant]:
        found = {}
        for written, name in self._constants.items():
            with suppress(MissingConstantError):
                if isinstance(constant := self._resolver.constant(written), Constant):
                    found[name] = constant
        return found

    def _automata(self) -> list[Automaton]:
        declared, automata = self._root.named("automata"), []
        names = _elements(self._root)
        uses, seen = Counter(names), Counter[str]()
        for name in names:
            seen[name] += 1
            own = f"{name}_{seen[name]}" if uses[name] > 1 else name
            automata.append(Automaton(declared[name], own, self._resolver, self._variables))
        return automata

    def _initial(self, automata: list[Automaton]) -> tuple[int, ...] | Expression:
        resolver, variables = self._resolver, self._variables
        conditions = [automaton.initial_locations() for automaton in automata]
        place = (self._root.get("restrict-initial") or self._root).place
        owners = [(self._root, resolver.globals), *((each.node, each.scope) for each in automata)]
        for owner, scope in owners:
            if written := owner.get("restrict-initial"):
                node = written.only("exp")["exp"]
                conditions.append(resolver.typed(node, scope, Type.BOOL, "restrict-initial"))
                variables.require_lasting(conditions[-1], "restrict-initial", node)
        starts = {k: start for k, start in enumerate(variables.starts) if start is not None}
        if len(starts) == len(variables.starts) and all(each is TRUE for each in conditions):
            return tuple(starts.values())
        equations = [
            resolver.equal(variables.reads[k], bool(start) if boolean else start, place)
            for k, start in starts.items()
            for boolean in [variables.state[k].boolean]
        ]
        resolver.shaping.append(resolver.all_of([*equations, *conditions], place))
        return resolver.shaping[-1]

    def _visible(self, automata: list[Automaton]) -> Namespace:
        """As in Storm, a property may also use a local variable that only one automaton has."""
        owners = Counter(name for each in automata for name in each.node.named("variables"))
        local = {
            name: automaton.scope.names[name]
            for automaton in automata
            for name in automaton.node.named("variables")
            if owners[name] == 1
        }
        return self._resolver.globals.with_names(local)

    def _properties(self, writer: PropertyWriter, single: bool) -> dict[str, str | Unsupported]:
        """A fault in one property leaves the others to be answered."""
        found: dict[str, str | Unsupported] = {}
        for written, node in self._root.named("properties").items():
            name = " ".join(written.replace('"', "'").split()) or "_"  # it goes in double quotes
            while name in found or name in BUILT_IN_LABELS:
                name += "_"
            try:
                found[name] = writer.text(
                    node.only("name", "expression")["expression"], name, single
                )
            except InputError as error:
                found[name] = Unsupported(f'"{name}"', name, str(error))
        return found
