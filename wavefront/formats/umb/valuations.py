"""The values of the states' variables in a UMB file: a row of packed bits for each state."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavefront.explicit.limits import check_table
from wavefront.explicit.listing import Legend
from wavefront.formats.umb.archive import Archive, type_of
from wavefront.language.document import Node
from wavefront.language.expressions import INT_MAX, INT_MIN
from wavefront.language.model import Variable
from wavefront.language.names import Names
from wavefront.util.arrays import Ints
from wavefront.util.messages import shown

VALUATIONS = "valuations/states/valuations.bin"

Rows = NDArray[np.uint8]


def with_variables(legend: Legend, archive: Archive, description: Node) -> Legend:
    """Add the bools and the 32-bit ints. Variables of other types are left out, with a warning."""
    states, classes = len(legend.numbers), description.some("classes")
    if len(classes) > 1:
        _warn(archive, "the states have different variables, so none can be used")
        return legend
    fields, width = {}, 0
    for node in classes[0].each("variables"):
        if padding := node.get("padding"):
            width += padding.whole(0)
        else:
            fields[node] = width
            width += node.flag("is-optional") + type_of(node["type"])[1]
    if width % 8:
        raise classes[0].error(f"the variables take {width} bits, which is not whole bytes")
    if not fields:
        return legend
    rows = np.frombuffer(archive.file(VALUATIONS, states * width // 8), np.uint8).reshape(
        states, -1
    )
    check_table(states, len(fields) + 1, archive.source)
    names = Names(node["name"].text() for node in fields)
    variables, columns, unusable = [], [], []
    for node, start in fields.items():
        if (column := _column(rows, start, node)) is None:
            unusable.append(shown(node["name"].text()))
            continue
        boolean = type_of(node["type"])[0] == "bool"
        low, high = (0, 1) if boolean else (int(column.min()), int(column.max()))
        variables.append(Variable(names.own(node["name"].text()), low, high, boolean))
        columns.append(column)
    if unusable:
        _warn(archive, f"not a bool or a 32-bit int, so left out: {', '.join(unusable[:10])}")
    if not columns:
        return legend
    if unusable or not description.flag("unique"):  # something must tell the states apart
        variables.append(Variable(names.new("state"), 0, states - 1))
        columns.append(np.arange(states, dtype=np.int32))
    return replace(legend, variables=tuple(variables), values=np.column_stack(columns))


def layout_of(variables: Sequence[Variable]) -> list[dict[str, Any]]:
    """Describe a row in which each variable has the bits that its range needs."""
    fields: list[dict[str, Any]] = [
        {"name": each.name, "type": {"type": _kind(each), "size": _bits(each)}}
        for each in variables
    ]
    padding = -sum(map(_bits, variables)) % 8
    return fields + [{"padding": padding}] * bool(padding)


def packed(variables: Sequence[Variable], values: Ints) -> Rows:
    """Return some states' rows, as `layout_of` describes them."""
    bits = [
        (values[:, [k]] >> np.arange(_bits(each)) & 1).astype(np.uint8)
        for k, each in enumerate(variables)
    ]
    return np.packbits(np.hstack(bits), axis=1, bitorder="little")


def _kind(variable: Variable) -> str:
    return "bool" if variable.boolean else "int" if variable.low < 0 else "uint"


def _bits(variable: Variable) -> int:
    return max(variable.high, -variable.low - 1, 1).bit_length() + (variable.low < 0)


def _column(rows: Rows, start: int, node: Node) -> NDArray[np.int32] | None:
    kind, size = type_of(node["type"])
    if kind not in ("bool", "int", "uint") or size > 64 or node.flag("is-optional"):
        return None
    first, shift = divmod(start, 8)
    word = rows[:, first].astype(np.uint64) >> shift
    for k in range(1, (shift + size + 7) // 8):
        word |= rows[:, first + k].astype(np.uint64) << (8 * k - shift)
    word <<= 64 - size
    if kind == "bool":
        return (word != 0).astype(np.int32)
    value = (word.view(np.int64) if kind == "int" else word) >> (64 - size)
    offset = written.whole() if (written := node.get("offset")) else 0
    least, greatest = int(value.min()), int(value.max())
    if least + offset < INT_MIN or greatest + offset > INT_MAX:
        return None
    return ((value - least).astype(np.int64) + (least + offset)).astype(np.int32)


def _warn(archive: Archive, cause: str) -> None:
    logging.getLogger("wavefront").warning(f"{archive.source}: {cause}.")
