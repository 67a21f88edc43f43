"""The states of a table, which are numbered or named."""

from __future__ import annotations

import difflib
import logging
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wavefront.errors import InputError, Place, TooLargeError
from wavefront.explicit.listing import Legend
from wavefront.formats.text.decimals import WHOLE_NUMBERS, integer
from wavefront.util.arrays import Ints
from wavefront.util.messages import shown

# As spreadsheets, pandas and NumPy write whole numbers. 1.5 may well be a name.
_NUMBER = re.compile(r"[-+]?[0-9]{1,10}(?:[.,]0+)?|[0-9](?:[.,][0-9]+)?[eE]\+?[0-9]{1,2}")
NO_VALUE = re.compile(r"(?i)nan|[-+]?inf(inity)?|n/?a|null|#.*")
_MOST_SHOWN = 5
_ALIKE = 0.65  # the share of their letters that a name and its misspelling have in common
_MOST_LETTERS = 100
_MOST_COMPARISONS = 20_000  # of two names; each takes tens of microseconds


def number_of(cell: str) -> int | None:
    """Return the state's number that a cell holds, if it holds one."""
    try:
        number = integer(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None
    except InputError:
        return None
    return number if number is not None and -(2**31) <= number < 2**31 else None


def named_legend(names: Sequence[str], place: Callable[[int], Place]) -> tuple[Legend, Ints]:
    """Return the legend of these different cells, the first initial, and each one's position."""
    numbers = []
    for name in names:
        if (number := number_of(name)) is None:
            _check_range(names, place)
            return Legend(range(len(names)), names), np.arange(len(names))
        numbers.append(number)
    distinct, position = np.unique(numbers, return_inverse=True)
    spelled = None
    if any(re.match("0[0-9]", name) for name in names):  # such as 01 and 10, which may be bits
        if len(distinct) < len(names):
            one, other = np.flatnonzero(position == np.bincount(position).argmax())[:2].tolist()
            cause = f"{shown(names[one])} and {shown(names[other])} may be one state or two"
            remedy = "spell them alike, or start the names with a letter"
            raise InputError(f"{cause}; {remedy}", place(other))
        spelled = [names[k] for k in np.argsort(position).tolist()]
    return Legend(distinct, spelled, first=int(position[0])), position


def _check_range(names: Sequence[str], place: Callable[[int], Place]) -> None:
    """Refuse a number that is too large among others. Long codes throughout are names."""
    if all(re.fullmatch("[-+]?[1-9][0-9]*|0", name) for name in names):
        fits = [number_of(name) is not None for name in names]
        cause = f"the state {shown(names[fits.index(False)])} passes {WHOLE_NUMBERS}"
        if any(fits):
            remedy = "renumber the states, or start their names with a letter"
            raise TooLargeError(f"{place(fits.index(False))}: {cause}; {remedy}")
        logging.getLogger("wavefront").warning(f"{place(0)}: {cause}, so all are read as names.")


def folded(name: str) -> str:
    """Return what is left of a name without the differences that typing causes."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).removesuffix(".")


def several(states: Sequence[Any] | Ints, name: Callable[[Any], str] = str) -> str:
    """Quote the first few states' names for a message."""
    more = f" and {len(states) - _MOST_SHOWN:,} more" if len(states) > _MOST_SHOWN else ""
    return ", ".join(shown(name(state)) for state in states[:_MOST_SHOWN]) + more


def check_names(names: Sequence[str], uses: Ints, place: Callable[[int], Place]) -> None:
    """Refuse a mistyped cell, which would make a new state. `uses` counts each name's cells."""
    words = [k for k, name in enumerate(names) if number_of(name) is None]
    if not words:
        return
    log, seen = logging.getLogger("wavefront"), dict[str, int]()
    if len(words) < len(names) / 2:
        k = next((k for k in words if NO_VALUE.fullmatch(names[k])), words[0])
        if NO_VALUE.fullmatch(names[k]):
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


def check_dead_ends(
    legend: Legend, source: Ints, target: Ints, place: Callable[[int], Place]
) -> None:
    """Show the states that a typing error may have made. `place` gives that of an edge.

    A misspelt source is never entered. A misspelt target is absorbing, but so are the failures of
    many chains: all such are named, and those that resemble another state get a warning.
    """
    log, states = logging.getLogger("wavefront"), len(legend.numbers)
    leaving, entering = (np.bincount(ends, minlength=states) for ends in (source, target))
    for state in np.flatnonzero((leaving == 1) & (entering == 0)).tolist() if legend.names else ():
        name = legend.name(state)
        if state != legend.first and name != "init" and number_of(name) is None:
            where = place(int((source == state).argmax()))
            log.warning(
                f"{where}: {shown(name)} occurs only here, and nothing leads to it; a typo?"
            )
            break
    dead = np.flatnonzero(leaving == 0)
    dead, live = dead[np.argsort(entering[dead], kind="stable")], np.flatnonzero(leaving)
    for state in dead[: max(_MOST_COMPARISONS // states, legend.names is None)].tolist():
        if doubt := _doubt(legend, state, live):
            where, name = place(int((target == state).argmax())), shown(legend.name(state))
            remedy = "If it is meant, give it an edge to itself"
            log.warning(f"{where}: nothing leaves {name}, so it is absorbing; {doubt}? {remedy}.")
            return
    if len(dead):
        log.info(
            f"{place(0).source}: absorbing, since no edge leaves: {several(dead, legend.name)}."
        )


def _doubt(legend: Legend, state: int, live: Ints) -> str | None:
    """Say why an absorbing state looks like a typing error, if it does."""
    if legend.names is None:
        near = legend.numbers[max(state - 1, 0) : state + 2]
        first, last = legend.numbers[live[0]], legend.numbers[live[-1]]
        apart = last - first < len(legend.numbers) - 1 and np.diff(near).min() > 1
        return "its number is out of line: a typo" if apart else None
    name = legend.name(state)
    others = (each for each in map(legend.name, live.tolist()) if are_alike(name, each))
    return next((f"is {shown(other)} meant" for other in others), None)


def are_alike(first: str, second: str) -> bool:
    """Say whether one name may be the other, misspelt. Neither s1 and s2 are, nor a and b."""
    a, b = (folded(name[:_MOST_LETTERS]) for name in (first, second))
    if re.sub(r"\d+", "0", a) == re.sub(r"\d+", "0", b) or min(len(a), len(b)) < 2:
        return False
    if sorted(a) == sorted(b) or (len(a) == len(b) and sum(map(str.__ne__, a, b)) == 1):
        return True
    return bool(difflib.get_close_matches(a, [b], cutoff=_ALIKE))
