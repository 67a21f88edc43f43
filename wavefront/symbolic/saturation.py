"""Reachability by saturation, forwards and backwards, within a constraint.

An event belongs to the first level that it reads or assigns. A node is *saturated* when the events
of its level and below add nothing to it, and every node is saturated as soon as it is made. See
Ciardo, Lüttgen and Siminiceanu, "Saturation: An Efficient Iteration Strategy for Symbolic
State-Space Generation".
"""

from __future__ import annotations

from wavefront.symbolic import heap
from wavefront.symbolic.heap import BITS, MASK, NOTHING, STACK, USED, Words, end_of, push
from wavefront.symbolic.moves import CHANGE, MOVE_WORDS, REST, SUBSET, moves
from wavefront.symbolic.sets import EDGES, child_at, combine, find
from wavefront.symbolic.slots import QUEUED, close_slots, grow, open_slots, pop, slot_at, slot_for
from wavefront.symbolic.terms import ERROR, ONE
from wavefront.util.jit import helper, inlined
from wavefront.util.pointers import integers

ANYWHERE = heap.TERMINAL  # as a constraint, at any level


@inlined
def _constraint_at(h: Words, through: int, value: int) -> int:
    return through if through <= ANYWHERE else child_at(h, through, value)


@helper
def forward(h: Words, event: int, node: int, through: int, level: int) -> int:
    """Return where an event leads from `node`, and all that follows from states in `through`."""
    if level == h[heap.DEPTH] or (event == ONE and not through):
        return node
    key, pair = heap.memo_key(heap.FORWARD, NOTHING, event), node << BITS | through
    known = heap.recall(h, key, pair)
    if known != heap.MISSING:
        return known
    stack, events = integers(h[STACK]), h[heap.level_at(level) + heap.EVENTS]
    frame, at = open_slots(h), node + EDGES
    while at < end_of(h, node) or stack[frame + QUEUED]:
        seeding = at < end_of(h, node)
        if seeding:
            value, below = h[at] >> BITS, h[at] & MASK
            at += 1
        else:
            slot = slot_at(frame, pop(h, frame))
            value, below = stack[slot] >> BITS, stack[slot] & MASK
            if through != ANYWHERE:
                below = combine(h, heap.INTERSECTION, below, _constraint_at(h, through, value))
        for k in range(1 if seeding else h[events] if below else 0):
            found = moves(h, event if seeding else h[events + 1 + k], level, value, below)
            for move in range(found + 1, end_of(h, found), MOVE_WORDS):
                if h[move + REST] == ERROR:
                    h[heap.FAULT] = 1
                    continue
                target, subset = value + h[move + CHANGE], h[move + SUBSET] or below
                within = _constraint_at(h, through, target)
                image = forward(h, h[move + REST], subset, within, level + 1)
                if image:
                    grow(h, frame, slot_for(h, frame, level, target), image, h[events])
    result = close_slots(h, frame)
    if result:
        heap.remember(
            h, heap.memo_key(heap.FORWARD, NOTHING, ONE), result << BITS | through, result
        )
    return heap.remember(h, key, pair, result)


@helper
def _arcs(h: Words, node: int, level: int) -> int:
    """Return a record of the level's moves between a node's edges, as a linked list by target.

    First come the heads. An arc is its source, subset and rest, and the link to the next.
    """
    key = heap.memo_key(heap.ARCS, NOTHING, node)
    known = heap.recall(h, key, NOTHING)
    if known != heap.MISSING:
        return known
    stack, frame, events = (
        integers(h[STACK]),
        h[STACK + USED],
        h[heap.level_at(level) + heap.EVENTS],
    )
    for _ in range(h[node] - 1):
        push(h, NOTHING)
    for source in range(h[node] - 1):
        value, below = h[node + EDGES + source] >> BITS, h[node + EDGES + source] & MASK
        for k in range(h[events]):
            found = moves(h, h[events + 1 + k], level, value, below)
            for move in range(found + 1, end_of(h, found), MOVE_WORDS):
                target = find(h, node, value + h[move + CHANGE])
                if target >= 0:
                    link, stack[frame + target] = stack[frame + target], h[STACK + USED] - frame + 1
                    for item in (source, h[move + SUBSET] or below, h[move + REST], link):
                        push(h, item)
    return heap.remember(h, key, NOTHING, heap.keep(h, frame))


@helper
def backward(h: Words, event: int, within: int, target: int, level: int) -> int:
    """Return the states of `within` that lead, inside it, to where an event leads to `target`."""
    if level == h[heap.DEPTH] or (event == ONE and within == target):
        return within
    key, pair = heap.memo_key(heap.BACKWARD, NOTHING, event), within << BITS | target
    known = heap.recall(h, key, pair)
    if known != heap.MISSING:
        return known
    stack, edges, frame = integers(h[STACK]), within + EDGES, open_slots(h)
    for at in range(edges, end_of(h, within)):
        slot_for(h, frame, level, h[at] >> BITS)

    # Take the event's moves from each edge in turn, and then the arcs into each slot that grew.
    arcs = _arcs(h, within, level) if h[h[heap.level_at(level) + heap.EVENTS]] else NOTHING
    seeded, move, last, arc, goal = NOTHING - 1, NOTHING, NOTHING, NOTHING, NOTHING
    while True:
        if move < last:
            source, rest = seeded, h[move + REST]
            subset = h[move + SUBSET] or h[edges + source] & MASK
            goal = child_at(h, target, (h[edges + source] >> BITS) + h[move + CHANGE])
            move += MOVE_WORDS
        elif seeded + 2 < h[within]:
            seeded += 1
            found = moves(h, event, level, h[edges + seeded] >> BITS, h[edges + seeded] & MASK)
            move, last = found + 1, end_of(h, found)
            continue
        elif arc:
            source, subset, rest = h[arcs + arc], h[arcs + arc + 1], h[arcs + arc + 2]
            arc = h[arcs + arc + 3]
        elif stack[frame + QUEUED]:
            grown = pop(h, frame)
            arc, goal = h[arcs + 1 + grown], stack[slot_at(frame, grown)] & MASK
            continue
        else:
            return heap.remember(h, key, pair, close_slots(h, frame))
        slot, below = slot_at(frame, source), h[edges + source] & MASK
        if goal and stack[slot] & MASK != below:
            before = backward(h, rest, subset, goal, level + 1)
            if before and subset != below:
                before = backward(h, ONE, below, before, level + 1)
            grow(h, frame, source, before, arcs)
