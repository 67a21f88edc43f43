"""The memory of the diagrams: records that never move, a unique table, a memo and a stack.

Everything is reached from one pointer `h` to 64-bit words. A record is its length and then its
words, and is known by its position. When a region is full, compiled code raises `FullError`; the
`Store` enlarges it and calls again, and the memo makes the repetition cheap.
"""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from wavefront.matrix.ragged import mixed
from wavefront.util.jit import helper, inlined
from wavefront.util.pointers import integers

Words = Any  # a pointer to 64-bit integers


def word(number: int) -> int:
    """Type a constant. numba would compile a function again for each plain literal it is passed."""
    return cast(int, np.int64(number))


# The header. A region has an address, a use and a room, in this order.
HEAP, STACK, UNIQUE, MEMO = map(word, range(0, 12, 3))
USED, ROOM = 1, 2
FULL = 12  # the region that ran out
DEPTH = 13  # the number of levels
FAULT = 14  # set when a search meets a transition that is in error
WIDE = 15  # the level at which a node outgrew `WIDEST`
CACHE = 16  # the address of the moves' cache
CACHE_LINES, CACHE_LINE = 2**15, 8
TERMINAL = word(17)  # the record of the set that holds just the empty tuple
LEVELS = 19  # from here on, `LEVEL_WORDS` words a level:
LOW, HIGH, EVENTS, SCRATCH, LEVEL_WORDS = 0, 1, 2, 3, 9

NOTHING = word(0)  # no record: the empty set, or an unused argument
MISSING = word(-(2**63))  # not in the memo
BITS = 31  # a position's; a word holds a value above them
MASK = 2**BITS - 1
WIDEST = 10_000_000  # values of one variable

# What the memo remembers.
UNION, INTERSECTION, DIFFERENCE, RESTRICT, SPLIT, MOVES, NARROWED = map(word, range(1, 8))
FORWARD, BACKWARD, SLOT, ARCS = map(word, range(8, 12))


class FullError(Exception):
    """A region of the store needs more room."""


@helper
def _overflow(h: Words, region: int) -> None:
    h[FULL] = region
    raise FullError


@inlined
def end_of(h: Words, record: int) -> int:
    """Return the position after a record's last word."""
    return record + 1 + h[record]


@inlined
def level_at(level: int) -> int:
    """Return where a level's words start in the header."""
    return LEVELS + LEVEL_WORDS * level


@inlined
def push(h: Words, item: int) -> None:
    """Put a word on the stack."""
    top = h[STACK + USED]
    if top == h[STACK + ROOM]:
        _overflow(h, STACK)
    integers(h[STACK])[top] = item
    h[STACK + USED] = top + 1


@helper
def keep(h: Words, frame: int) -> int:
    """Pop the stack down to `frame`, and return a new record of those words."""
    stack, record, length = integers(h[STACK]), h[HEAP + USED], h[STACK + USED] - frame
    if record + length >= h[HEAP + ROOM]:
        _overflow(h, HEAP)
    h[record] = length
    for k in range(length):
        h[record + 1 + k] = stack[frame + k]
    h[HEAP + USED] = record + 1 + length
    h[STACK + USED] = frame
    return record


@helper
def intern(h: Words, frame: int) -> int:
    """Like `keep`, but equal words give the same record."""
    stack, length = integers(h[STACK]), h[STACK + USED] - frame
    code = length
    for k in range(length):
        code = mixed(code ^ stack[frame + k])
    code = mixed(code ^ length) & MASK
    table, mask = integers(h[UNIQUE]), h[UNIQUE + ROOM] - 1
    at = code & mask
    while table[at]:
        record = table[at] & MASK
        if table[at] >> BITS == code and h[record] == length:
            k = length
            while k and h[record + k] == stack[frame + k - 1]:
                k -= 1
            if not k:
                h[STACK + USED] = frame
                return record
        at = (at + 1) & mask
    if 2 * h[UNIQUE + USED] > mask:
        _overflow(h, UNIQUE)
    record = keep(h, frame)
    table[at] = code << BITS | record
    h[UNIQUE + USED] += 1
    return record


@helper
def _memo_place(h: Words, first: int, second: int) -> int:
    table, mask = integers(h[MEMO]), h[MEMO + ROOM] - 1
    at = mixed(mixed(mixed(first ^ mask) ^ second) ^ mask) & mask
    while table[3 * at] and (table[3 * at] != first or table[3 * at + 1] != second):
        at = (at + 1) & mask
    return 3 * at


@inlined
def memo_key(kind: int, a: int, b: int) -> int:
    """Return the first word of a key of the memo. `a` is below 2**26; `b` has 32 bits."""
    return kind << 58 | a << 32 | b & 0xFFFFFFFF


@inlined
def recall(h: Words, first: int, second: int) -> int:
    """Return the memo's result for a key of two words, or `MISSING`."""
    table, at = integers(h[MEMO]), _memo_place(h, first, second)
    return table[at + 2] if table[at] else MISSING


@helper
def remember(h: Words, first: int, second: int, answer: int) -> int:
    """Put a result in the memo under a key of two words, and return it."""
    table, at = integers(h[MEMO]), _memo_place(h, first, second)
    if not table[at]:
        if 3 * h[MEMO + USED] > 2 * h[MEMO + ROOM]:
            _overflow(h, MEMO)
        h[MEMO + USED] += 1
        table[at] = first
        table[at + 1] = second
    table[at + 2] = answer
    return answer


@helper
def rehash(h: Words, region: int, old: Words, room: int) -> None:
    """Fill a table that has been replaced by a larger one."""
    table, mask = integers(h[region]), h[region + ROOM] - 1
    for k in range(room):
        if region == MEMO and old[3 * k]:
            at = _memo_place(h, old[3 * k], old[3 * k + 1])
            for j in range(3):
                table[at + j] = old[3 * k + j]
        elif region == UNIQUE and old[k]:
            at = old[k] >> BITS & mask
            while table[at]:
                at = (at + 1) & mask
            table[at] = old[k]


@helper
def sort_stack(h: Words, frame: int) -> None:
    """Shell-sort the stack from `frame` up. Most frames are short or in order already."""
    stack, top = integers(h[STACK]), h[STACK + USED]
    gap = frame + 1
    while gap < top and stack[gap - 1] <= stack[gap]:
        gap += 1
    gap = top - frame if gap < top else 1
    while gap > 1:
        gap = (gap * 5 // 11 | 1) if gap > 4 else 1
        for k in range(frame + gap, top):
            item, at = stack[k], k
            while at - gap >= frame and stack[at - gap] > item:
                stack[at] = stack[at - gap]
                at -= gap
            stack[at] = item
