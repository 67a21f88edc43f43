"""What an event does at one level, worked out only for the values that occur.

A *move* has the variable's change, a factor of the rate, and the term that is left for the levels
below. If the new value depends on those levels, the move also names the states below for which it
holds, so no value is ever guessed.
"""

from __future__ import annotations

import math

from wavefront.matrix.ragged import mixed
from wavefront.symbolic import heap, terms
from wavefront.symbolic.heap import BITS, MASK, NOTHING, STACK, USED, Words, end_of, push
from wavefront.symbolic.sets import split
from wavefront.symbolic.terms import ERROR, FIRST, ONE, OPERATOR, SECOND, ZERO, is_open
from wavefront.util.jit import helper, inlined
from wavefront.util.pointers import integers

# A move's words. SUBSET is NOTHING if the move holds for all states below.
CHANGE, SUBSET, REST, SCALE, MOVE_WORDS = range(5)


@inlined
def _assigns(h: Words, term: int, level: int) -> bool:
    return is_open(term) and h[terms.ASSIGNS - term] == level


@helper
def _select(h: Words, event: int, assignment: int, making: int) -> int:
    """Return the part of an event that makes an assignment (`making` is ONE) or does not (ZERO)."""
    level = h[SECOND - assignment]
    if event == assignment:
        return making
    if not _assigns(h, event, level) or h[OPERATOR - event] == terms.ASSIGN:
        return ZERO if making == ONE else event
    operator, a, b = h[OPERATOR - event], h[FIRST - event], h[SECOND - event]
    if operator == terms.ADD or _assigns(h, a, level):
        a = _select(h, a, assignment, making)
    if operator == terms.ADD or _assigns(h, b, level):
        b = _select(h, b, assignment, making)
    return terms.make(h, operator, a, b, ZERO)


@helper
def _push_move(h: Words, change: int, subset: int, rest: int, scale: float) -> None:
    if rest == ZERO:
        return
    factor, rest = terms.factored(h, rest)
    if not is_open(rest):
        factor *= terms.number(rest)
        rest = ONE if -math.inf < factor < math.inf else ERROR
    for item in (change, subset, rest, terms.constant(scale * factor)):
        push(h, item)


@helper
def _narrowed(h: Words, general: int, level: int, value: int, below: int) -> int:
    """Replace each move whose new value is an open term by one for each value that it takes."""
    frame, bounds = h[STACK + USED], heap.level_at(level)
    for move in range(general + 1, end_of(h, general), MOVE_WORDS):
        rest, scale = h[move + REST], terms.number(h[move + SCALE])
        if not h[move + SUBSET]:
            _push_move(h, h[move + CHANGE], NOTHING, rest, scale)
            continue
        parts = split(h, h[move + SUBSET], below, level + 1)
        for part in range(parts + 1, end_of(h, parts)):
            target, subset = h[part] >> BITS, h[part] & MASK
            if h[bounds + heap.LOW] <= target <= h[bounds + heap.HIGH]:
                _push_move(h, target - value, subset if subset != below else NOTHING, rest, scale)
            else:
                _push_move(h, NOTHING, subset, terms.make(h, terms.BOTH, rest, ERROR, ZERO), scale)
    return heap.keep(h, frame)


@helper
def _push_moves(h: Words, event: int, level: int, value: int) -> int:
    """Return -1 if some new value is an open term, which then stands as the subset; else 1."""
    rest, sign = terms.restrict(h, event, level, value), 1
    while _assigns(h, rest, level):
        assignment = rest
        while h[OPERATOR - assignment] != terms.ASSIGN:
            first = _assigns(h, h[FIRST - assignment], level)
            assignment = h[(FIRST if first else SECOND) - assignment]
        target, part = h[FIRST - assignment], _select(h, rest, assignment, ONE)
        rest = _select(h, rest, assignment, ZERO)
        if is_open(target):
            _push_move(h, NOTHING, target, part, 1.0)
            sign = -1
        else:
            _push_move(h, int(terms.number(target)) - value, NOTHING, part, 1.0)
    _push_move(h, NOTHING, NOTHING, rest, 1.0)
    return sign


@helper
def moves(h: Words, event: int, level: int, value: int, below: int) -> int:
    """Return a record of the event's moves from this value, above the set `below`.

    The record may be overwritten by the next call for this level.
    """
    stack, frame, cache = integers(h[STACK]), h[STACK + USED], integers(h[heap.CACHE])

    # Most events have one move or none. Those go to a small cache that forgets, since a model
    # with little structure has them for every state. A line is event, value and the record.
    value = value if is_open(event) and h[terms.TOP - event] == level else NOTHING
    line = heap.CACHE_LINE * (
        (mixed(mixed(event ^ level) ^ level) + value) & (heap.CACHE_LINES - 1)
    )
    if cache[line] != event or cache[line + 1] != value << BITS | level:
        key = heap.memo_key(heap.MOVES, level, value)
        found = heap.recall(h, key, event)  # negative if it depends on `below`
        if found == heap.MISSING:
            sign = _push_moves(h, event, level, value)
            if sign < 0 or h[STACK + USED] - frame > MOVE_WORDS:
                found = heap.remember(h, key, event, sign * heap.keep(h, frame))
        if found > 0:
            return found
        if found != heap.MISSING:
            key, pair = heap.memo_key(heap.NARROWED, NOTHING, NOTHING), -found << BITS | below
            known = heap.recall(h, key, pair)
            if known != heap.MISSING:
                return known
            return heap.remember(h, key, pair, _narrowed(h, -found, level, value, below))
        cache[line] = event
        cache[line + 1] = value << BITS | level
        cache[line + 2] = h[STACK + USED] - frame
        for k in range(cache[line + 2]):
            cache[line + 3 + k] = stack[frame + k]
        h[STACK + USED] = frame
    scratch = heap.level_at(level) + heap.SCRATCH
    for k in range(1 + MOVE_WORDS):
        h[scratch + k] = cache[line + 2 + k]
    return scratch
