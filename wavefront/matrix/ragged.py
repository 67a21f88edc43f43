"""Lists of lists in flat arrays: list k is ``items[start[k]:start[k + 1]]``."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from wavefront.util.arrays import Bools, Floats, Int64s, Ints
from wavefront.util.jit import inlined, kernel


def starts_of(lengths: Ints | Bools) -> Int64s:
    """Return where lists of these lengths start, and then their total length."""
    start = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=start[1:])
    return start


def owners(start: Ints) -> Int64s:
    """Return the list that each item belongs to."""
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def ranges(first: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """List the numbers of several ranges end to end, after the range that each belongs to."""
    owner = np.repeat(np.arange(len(first)), lengths)
    return owner, np.arange(len(owner)) + (first - starts_of(lengths)[:-1])[owner]


def expand(start: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """For every item of the chosen lists, return its list's place in `chosen`, and its own."""
    first = start[chosen].astype(np.int64)
    return ranges(first, start[1:][chosen] - first)


def join(wanted: Ints, keys: Ints) -> tuple[Ints, Ints]:
    """Return the places of every pair of equal items, in the order of `wanted` and then `keys`."""
    order = np.argsort(keys, kind="stable")
    low, high = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
    owner, place = ranges(low, high - low)
    return owner, order[place]


def gathered(start: Ints, chosen: Ints, *columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the starts and the columns of just the chosen lists."""
    items = expand(start, chosen)[1]
    return starts_of(start[1:][chosen] - start[chosen]), *(column[items] for column in columns)


def group(owner: Ints, lists: int) -> tuple[Int64s, Int64s]:
    """Return the starts of the lists that items belong to, and the items' stable order."""
    start = starts_of(np.bincount(owner, minlength=lists))
    order = np.empty(len(owner), np.int64)
    _place(owner.astype(np.int64), start.copy(), order)
    return start, order


def add_up(owner: Ints, values: np.ndarray, lists: int) -> np.ndarray:
    """Return each list's sum. `np.bincount` alone gives integers if there are no items."""
    if np.iscomplexobj(values):
        np.add.at(total := np.zeros(lists, values.dtype), owner, values)
        return total
    return np.bincount(owner, values, lists).astype(np.float64, copy=False)


def slices(count: int, size: int) -> Iterator[Int64s]:
    """Yield the numbers below `count`, so many at a time."""
    return (np.arange(first, min(first + size, count)) for first in range(0, count, size))


def distinct(start: Ints, *columns: Ints | Floats, tag: Ints | None = None) -> tuple[Ints, Ints]:
    """Number the different lists in order of first appearance.

    Return each list's number, and the first list with each number. An item is a row across the
    columns. Lists with different tags differ.
    """
    lists = len(start) - 1
    words = np.empty((start[-1], len(columns)), np.int64)
    for k, column in enumerate(columns):
        words[:, k] = column.view(np.int64) if column.dtype == np.float64 else column
    tags = np.zeros(lists, np.int64) if tag is None else tag.astype(np.int64)
    table = np.full(1 << (2 * lists).bit_length(), -1, np.int64)
    number, first = np.empty(lists, np.int64), np.empty(lists, np.int64)
    count = _number(
        start.astype(np.int64) * len(columns), words.ravel(), tags, table, number, first
    )
    return number, first[:count]


def distinct_rows(*columns: Ints | Floats) -> tuple[Ints, Ints]:
    """Like `distinct`, for the rows of a table."""
    return distinct(np.arange(len(columns[0]) + 1), *columns)


@inlined
def mixed(word: int) -> Any:
    """Hash a word. The product is unsigned, since numba leaves signed overflow undefined."""
    product = np.uint64(word) * np.uint64(0x2545F4914F6CDD1D)
    return np.int64(product ^ (product >> np.uint64(32)))


@kernel
def _place(owner: Ints, free: Ints, order: Ints) -> None:
    for item in range(owner.size):
        order[free[owner[item]]] = item
        free[owner[item]] += 1


@kernel
def _number(start: Ints, words: Ints, tags: Ints, table: Ints, number: Ints, first: Ints) -> int:
    count = 0
    for k in range(number.size):
        length = start[k + 1] - start[k]
        code = mixed(mixed(tags[k]) ^ length)
        for i in range(start[k], start[k + 1]):
            code = mixed(code ^ words[i])
        code = mixed(code)
        while True:
            code &= table.size - 1
            other = table[code]
            if other < 0:
                table[code], number[k], first[count] = k, count, k
                count += 1
                break
            if tags[other] == tags[k] and start[other + 1] - start[other] == length:
                i = 0
                while i < length and words[start[k] + i] == words[start[other] + i]:
                    i += 1
                if i == length:
                    number[k] = number[other]
                    break
            code += 1
    return count
