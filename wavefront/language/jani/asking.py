"""The properties that a user asks for, of a model whose file has named properties of its own."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from wavefront.errors import InputError
from wavefront.language.model import Scope
from wavefront.language.prism.properties import read_properties
from wavefront.language.prism.resolver import Given
from wavefront.language.queries import Property, Unsupported

_QUOTED = re.compile(r'(?P<reward>\{\s*)?(?P<label>\blabel\s*)?"(?P<name>[^"\n]+)"')
_NAMING = re.compile(r'(?:^|;)\s*"([^"\n]+)"\s*:', re.MULTILINE)


def read_asked(
    scope: Scope,
    texts: Sequence[str],
    files: Sequence[tuple[str, str]],
    constants: Mapping[str, Given],
) -> list[Property | Unsupported]:
    """Read properties in which `"name"` may stand for one of the model's. None means all those."""
    if not texts and not files:
        texts = [f'"{name}"' for name in scope.properties]
    whole = {f'"{name}"': name for name in scope.properties}
    others = "\n".join([*(t for _, t in files), *(t for t in texts if t.strip() not in whole)])
    quoted = list(_QUOTED.finditer(others))
    own = {*_NAMING.findall(others), *(each["name"] for each in quoted if each["label"])}
    used = {each["name"] for each in quoted if not each["reward"]}
    whole = {text: name for text, name in whole.items() if name not in own}

    # Those that no other property uses are read apart, so that a fault stays with its property.
    stated = []
    for name in whole.values():
        body = scope.properties[name] if name in used else "0"
        if isinstance(body, Unsupported):
            raise InputError(body.reason)
        stated.append(f'"{name}": {body};')
    model = [("the model's properties", "\n".join(stated))] if stated else []
    entries = read_properties(scope, texts, [*model, *files], constants)[len(stated) :]
    return [
        _stored(scope, whole[each.text]) if each.name is None and each.text in whole else each
        for each in entries
    ]


def _stored(scope: Scope, name: str) -> Property | Unsupported:
    if isinstance(body := scope.properties[name], Unsupported):
        return body
    try:
        return read_properties(scope, [f'"{name}": {body}'])[0]
    except InputError as error:
        return Unsupported(body, name, str(error))
