"""A model's modules, with each renamed one traced back to the text that it copies."""

from __future__ import annotations

from dataclasses import dataclass

from wavefront.errors import InputError
from wavefront.language.prism.parser import Node
from wavefront.language.prism.resolver import TERMS, Renaming, Resolver
from wavefront.util.messages import suggestion


@dataclass(frozen=True, slots=True)
class Module:
    """A module as it is declared, in full or as a renamed copy of another."""

    name: str
    declaration: Node
    body: Node  # the declaration, or for a renamed module that of its original
    renaming: Renaming

    @property
    def is_copy(self) -> bool:
        return self.declaration is not self.body


def read_modules(model: Node, resolver: Resolver) -> list[Module]:
    """List the modules in the order of declaration. The formulas must be declared already."""
    declarations: dict[str, Node] = {}
    for node in model.children:
        if node.kind in ("module", "renamed"):
            name = node.children[0].text
            if declarations.setdefault(name, node) is not node:
                raise InputError(f"the module {name} is declared twice", node.place)
    modules = {
        name: Module(name, node, node, resolver.plain)
        for name, node in declarations.items()
        if node.kind == "module"
    }
    for name in declarations:
        copies: dict[str, Node] = {}  # each is a copy of the next
        while name not in modules:
            node = copies[name] = declarations[name]
            name = node.children[1].text
            if name not in declarations:
                raise InputError(
                    f"unknown module {name}{suggestion(name, declarations)}", node.place
                )
            if name in copies:
                raise InputError(f"the module {name} is a renaming of itself", node.place)
        for copy, node in reversed(copies.items()):
            modules[copy] = _renamed(modules[name], node, resolver)
            name = copy
    return [modules[name] for name in declarations]


def require_few_terms(modules: list[Module], resolver: Resolver) -> None:
    """Refuse copies that pass the limit on terms, before any of them is made."""
    sizes = {body: _terms(body, resolver) for body in {m.body for m in modules if m.is_copy}}
    ahead = 0
    for module in modules:
        ahead += sizes.get(module.body, 0)
        resolver.require_room(module.declaration, ahead)


def _terms(body: Node, resolver: Resolver) -> int:
    """Count the terms of a module, with those of the formulas that it uses."""
    count, waiting, formulas = 0, [body], set()
    while waiting:
        node = waiting.pop()
        count += node.kind in TERMS
        named = node.kind in ("module", "variable", "action", "assignment")  # the name is no term
        waiting += node.children[named:]
        if node.kind == "NAME" and node.text not in formulas and resolver.is_formula(node.text):
            formulas.add(node.text)
            waiting.append(resolver.declarations[node.text].children[1])
    return count


def _renamed(base: Module, node: Node, resolver: Resolver) -> Module:
    name = node.children[0].text
    names: dict[str, str] = {}
    for pair in node.all("pair"):
        old, new = (child.text for child in pair.children)
        if old in names:
            raise InputError(f"{old} is renamed twice in the module {name}", pair.place)
        if resolver.is_formula(old):
            cause = f"the formula {old} cannot be renamed; rename the names that it uses instead"
            raise InputError(cause, pair.place)
        names[old] = new
    for variable in base.body.all("variable"):
        old = base.renaming(variable.children[0].text)
        if old not in names:
            raise InputError(f"the module {name} must rename the variable {old}", node.place)
    earlier = {old: names.get(new, new) for old, new in base.renaming.names.items()}
    resolver.count(node, len(earlier) + len(base.body.children))
    return Module(name, node, base.body, Renaming(names | earlier))
