"""Pickling a model, whose expressions may nest deeper than pickle can recurse."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from wavefront.errors import WavefrontError
from wavefront.version import __version__


def dumps(item: object, deep: object) -> tuple[str, bytes]:
    """Pickle an item. The parts of `deep` go first, leaves foremost, so none needs recursion."""
    return __version__, pickle.dumps((_postorder(deep), item), pickle.HIGHEST_PROTOCOL)


def loads(version: str, data: bytes) -> Any:
    """Unpickle what `dumps` returned, unless another release wrote it."""
    if version != __version__:
        raise WavefrontError(
            f"the chain was pickled by Wavefront {version}, but this is {__version__}; "
            "to keep a chain, keep its model or export it"
        )
    return pickle.loads(data)[1]


def _postorder(root: object) -> list[object]:
    order: list[object] = []
    seen: set[int] = set()
    stack = [(root, False)]
    while stack:
        item, finished = stack.pop()
        if finished:
            order.append(item)
        elif id(item) not in seen and (parts := _parts(item)):
            seen.add(id(item))
            stack += [(item, True), *((part, False) for part in parts)]
    return order


def _parts(item: Any) -> Iterable[object]:
    if is_dataclass(item):
        return [getattr(item, field.name) for field in fields(item)]
    if isinstance(item, Mapping):
        return item.values()
    return item if isinstance(item, tuple | list) else ()
