"""Properties and property files, checked against a chain's `Scope`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from wavefront.errors import InputError, Place
from wavefront.language.model import Scope
from wavefront.language.prism import statements
from wavefront.language.prism.parser import Node, parse
from wavefront.language.prism.query_resolver import QueryResolver, UnsupportedError
from wavefront.language.prism.resolver import BUILT_IN_LABELS, Given, given_constant
from wavefront.language.prism.tokens import Token, tokenise
from wavefront.language.queries import (
    LongRunProbability,
    LongRunReward,
    Property,
    Query,
    Unsupported,
)


def read_properties(
    scope: Scope,
    texts: Sequence[str] = (),
    files: Sequence[tuple[str, str]] = (),
    constants: Mapping[str, Given] | None = None,
) -> list[Property | Unsupported]:
    """Read the files, given as name and text, and then the `texts`. All share their names.

    `constants` are those that the model does not declare. One that no file declares either is
    declared by its use in a property, and it is an error if there is none.
    """
    given = constants or {}
    parts = [part for source, text in files for part in _statements(text, Place(source, 1))]
    parts += [part for text in texts for part in _statements(text, _place(text))]
    parts = _without_repeats(parts)
    resolver = QueryResolver(scope, given)
    declared = {token.text for token in map(_plain_name, parts) if token}
    names = declared | resolver.known.keys() | given.keys()
    prepared = [statements.prepared(part, names) for part in parts]
    used = {token.text for part in parts for token in part if token.kind == "NAME"}
    for name in given:
        if name not in used or name in resolver.known:
            raise InputError(f"neither the model nor a property has a constant {name} to set")
        if name not in declared:
            resolver.known[name] = given_constant(name, given[name])
    nodes = [parse(part, "statement", part[0].place) for part in prepared]
    for node in nodes:
        resolver.declare_statement(node)
    for name in given.keys() & declared:
        if resolver.is_formula(name):
            raise InputError(
                f"{name} is a formula, not a constant", resolver.declarations[name].place
            )
    pairs = zip(nodes, parts, strict=True)
    return [_property(node, part, resolver) for node, part in pairs if node.kind == "property"]


def read_property(text: str, scope: Scope) -> Property:
    """Read exactly one property, which must be supported."""
    entries = read_properties(scope, [text])
    if len(entries) != 1:
        raise InputError(f"expected one property, but found {len(entries)}", _place(text))
    if isinstance(entries[0], Unsupported):
        raise InputError(entries[0].reason)
    return entries[0]


def default_properties(scope: Scope) -> list[Property]:
    """Ask for the long-run value of every label and every reward structure."""
    queries: list[tuple[str, Query]] = [
        (f'S=? [ "{name}" ]', LongRunProbability(condition))
        for name, condition in scope.labels.items()
        if name not in BUILT_IN_LABELS
    ]
    for index, name in enumerate(scope.rewards):
        structure = index + 1 if name is None else f'"{name}"'
        queries.append((f"R{{{structure}}}=? [ S ]", LongRunReward(index)))
    return [Property.of(query, text) for text, query in queries]


def _place(text: str) -> Place:
    line = " ".join(text.split())
    return Place(f"the property '{line if len(line) <= 100 else line[:97] + '...'}'")


def _statements(text: str, place: Place) -> list[list[Token]]:
    parts = statements.split(tokenise(text, place))
    if not parts:
        raise InputError("there is no property in it", Place(place.source))
    return parts


def _plain_name(statement: list[Token]) -> Token | None:
    name = statements.declared_name(statement)
    return name if name and name.kind == "NAME" else None


def _without_repeats(parts: list[list[Token]]) -> list[list[Token]]:
    """Let several files make the same declaration, as each may well say `const double T;`."""
    kept: dict[object, list[Token]] = {}
    for index, part in enumerate(parts):
        is_declaration = part[0].kind in statements.DECLARATIONS
        kept.setdefault(tuple(map(str, part)) if is_declaration else index, part)
    return list(kept.values())


def _property(
    node: Node, statement: list[Token], resolver: QueryResolver
) -> Property | Unsupported:
    text = statements.spelling(statement[statements.body_start(statement) :])
    name = node.children[0].text if len(node.children) == 2 else None
    try:
        return Property(text, name, *resolver.property(node))
    except UnsupportedError as error:
        return Unsupported(text, name, str(error))
