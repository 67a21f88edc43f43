"""The parallel composition of modules: which commands happen together under each action."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from wavefront.errors import InputError, TooLargeError
from wavefront.language.model import Behaviour, Choice, Synchronised
from wavefront.language.prism.parser import Node

MOST_NESTING = 100

# The keys are the process's alphabet. None marks an action that is in it but can never happen.
Process = Mapping[str, Behaviour | None]


def compose(modules: Mapping[str, Process], systems: Sequence[Node]) -> dict[str, Behaviour]:
    """Follow `system ... endsystem`, or else synchronise all modules on their common actions."""
    if systems:
        process = _System(modules, systems).process()
    else:
        process = _parallel(list(modules.values()), bool)
    return {action: behaviour for action, behaviour in process.items() if behaviour is not None}


def action_names(modules: Mapping[str, Process], systems: Sequence[Node]) -> set[str]:
    """Return the actions of the commands, and those that a system renames others to."""
    names = {action for process in modules.values() for action in process}
    nodes = list(systems)
    while nodes:
        node = nodes.pop()
        nodes += node.children
        if node.kind == "relabel":
            names.add(node.children[1].text)
    return names


def any_of(parts: Iterable[Behaviour | None]) -> Behaviour | None:
    """Return the choice among those parts that can happen, or None if none can."""
    flat: list[Behaviour] = []
    for part in parts:
        if part is not None:
            flat += part.parts if isinstance(part, Choice) else [part]
    return Choice(tuple(flat)) if len(flat) > 1 else next(iter(flat), None)


def _all_of(parts: Iterable[Behaviour | None]) -> Behaviour | None:
    flat: list[Behaviour] = []
    for part in parts:
        if part is None:
            return None
        flat += part.parts if isinstance(part, Synchronised) else [part]
    return Synchronised(tuple(flat)) if len(flat) > 1 else flat[0]


def _parallel(processes: Sequence[Process], shared: Callable[[str], bool]) -> Process:
    """The processes that know a `shared` action do it together."""
    parts = defaultdict(list)
    for process in processes:
        for action, behaviour in process.items():
            parts[action].append(behaviour)
    return {action: (_all_of if shared(action) else any_of)(own) for action, own in parts.items()}


def _relabelled(process: Process, names: Mapping[str, str]) -> Process:
    parts = defaultdict(list)
    for action, behaviour in process.items():
        parts[names.get(action, action)].append(behaviour)
    return {action: any_of(own) for action, own in parts.items()}


class _System:
    """The `system ... endsystem` declarations, which say how the modules are composed."""

    def __init__(self, modules: Mapping[str, Process], systems: Sequence[Node]) -> None:
        self._modules = modules
        self._actions = action_names(modules, systems)
        self._used: set[str] = set()
        self._systems: dict[str, Node] = {}
        for system in systems:
            name = system.children[0].text if len(system.children) == 2 else ""
            if name in self._systems:
                cause = f'two systems are named "{name}"' if name else "two systems have no name"
                raise InputError(cause, system.place)
            self._systems[name] = system
        self._main = self._systems.get("", systems[0])

    def process(self) -> Process:
        process = self._process(self._main.children[-1], 0)
        for name in self._modules:
            if name not in self._used:
                raise InputError(f"the module {name} is missing from the system", self._main.place)
        return process

    def _process(self, node: Node, depth: int, inside: tuple[str, ...] = ()) -> Process:
        if depth > MOST_NESTING:
            raise TooLargeError(f"{node.place}: the system nests past the limit of {MOST_NESTING}")
        if node.kind == "NAME":
            return self._module(node)
        if node.kind == "QUOTED":
            if node.text not in self._systems:
                raise InputError(f'unknown system "{node.text}"', node.place)
            if node.text in inside:
                raise InputError(f'the system "{node.text}" contains itself', node.place)
            body = self._systems[node.text].children[-1]
            return self._process(body, depth + 1, (*inside, node.text))
        operands = [child for child in node.children if child.kind not in ("actions", "relabel")]
        parts = [self._process(operand, depth + 1, inside) for operand in operands]
        match node.kind:
            case "parallel":
                return _parallel(parts, bool)
            case "interleaved":
                return _parallel(parts, lambda action: False)
            case "restricted":
                # A listed action that only one side knows is blocked.
                listed = set(self._listed(node.children[1].children))
                blocked = dict.fromkeys(a for p in parts for a in p if a in listed)
                return _parallel([blocked | dict(part) for part in parts], listed.__contains__)
            case "hidden":
                hidden = self._listed(node.children[1].children)
                return _relabelled(parts[0], dict.fromkeys(hidden, ""))
        pairs = [pair.children for pair in node.all("relabel")]
        olds = self._listed([old for old, _ in pairs])
        return _relabelled(parts[0], dict(zip(olds, (new.text for _, new in pairs), strict=True)))

    def _module(self, node: Node) -> Process:
        if node.text not in self._modules:
            raise InputError(f"unknown module {node.text}", node.place)
        if node.text in self._used:
            raise InputError(f"the module {node.text} appears twice in the system", node.place)
        self._used.add(node.text)
        return self._modules[node.text]

    def _listed(self, nodes: Sequence[Node]) -> list[str]:
        names: dict[str, None] = {}
        for node in nodes:
            if node.text not in self._actions:
                raise InputError(f"unknown action {node.text}", node.place)
            if node.text in names:
                raise InputError(f"the action {node.text} is listed twice", node.place)
            names[node.text] = None
        return list(names)
