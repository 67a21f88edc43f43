"""The states of a table, which are numbered or named."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from wavefront.arrays import Ints
from wavefront.errors import InputError, Place
from wavefront.formats.decimals import integer, shown
from wavefront.formats.listing import Legend

# As spreadsheets, pandas and NumPy write whole numbers. 1.5 may well be a name.
_NUMBER = re.compile(r"[-+]?[0-9]{1,10}(?:[.,]0+)?|[0-9](?:[.,][0-9]+)?[eE]\+?[0-9]{1,2}")
_NO_VALUE = re.compile(r"(?i)nan|[-+]?inf(inity)?|n/?a|null|#.*")


def number_of(cell: str) -> int | None:
    """Return the state's number that a cell holds, if it holds one."""
    try:
        number = integer(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None
    except InputError:
        return None
    return number if number is not None and abs(number) < 2**31 else None


def named_legend(names: Sequence[str], source: str) -> tuple[Legend, Ints]:
    """Return the legend of these different cells, the first initial, and each one's position."""
    numbers = []
    for name in names:
        if (number := number_of(name)) is None:
            return Legend(range(len(names)), names), np.arange(len(names))
        numbers.append(number)
    distinct, position = np.unique(numbers, return_inverse=True)
    spelled = None
    if any(re.match("0[0-9]", name) for name in names):  # such as 01 and 10, which may be bits
        if len(distinct) < len(names):
            twins = [
                names[k]
                for k in np.flatnonzero(position == np.bincount(position).argmax()).tolist()
            ]
            cause = f"{shown(twins[0])} and {shown(twins[1])} may be one state or two"
            raise InputError(
                f"{cause}; spell them alike, or start the names with a letter", Place(source)
            )
        spelled = [names[k] for k in np.argsort(position).tolist()]
    return Legend(distinct, spelled, first=int(position[0])), position


def folded(name: str) -> str:
    """Return what is left of a name without the differences that typing causes."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).removesuffix(".")


def check_names(names: Sequence[str], uses: Ints, place: Callable[[int], Place]) -> None:
    """Refuse a mistyped cell, which would make a new state. `uses` counts each name's cells."""
    words = [k for k, name in enumerate(names) if number_of(name) is None]
    if not words:
        return
    log, seen = logging.getLogger("wavefront"), dict[str, int]()
    if len(words) < len(names) / 2:
        k = next((k for k in words if _NO_VALUE.fullmatch(names[k])), words[0])
        if _NO_VALUE.fullmatch(names[k]):
            raise InputError(f"{shown(names[k])} is not a state's number", place(k))
        log.warning(
            f"{place(k)}: {shown(names[k])} is not a number, so all states are read as names: "
            f'write "{names[k - 1]}" in quotes for such a state; `state` counts them from 0.'
        )
    warned = False
    for k, name in enumerate(names):
        if (twin := seen.setdefault(folded(name), k)) != k:
            both = f"{shown(names[twin])} and {shown(name)}"
            if uses[rare := min(k, twin, key=lambda each: uses[each])] == 1:
                cause = f"{both} may be one state or two; spell them alike, or less alike"
                raise InputError(cause, place(rare))
            if not warned:
                log.warning(f"{place(k)}: {both} are read as different states.")
            warned = True
