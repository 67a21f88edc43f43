"""A node under construction, on the stack: a *slot* for each value, and a queue of those that grew.

The queue follows the elevator algorithm, up through the slots and down again. What a chain of moves
adds then travels in one pass, where first in, first out would move it one state at a time.
"""

from __future__ import annotations

from wavefront.symbolic import heap
from wavefront.symbolic.heap import BITS, MASK, NOTHING, STACK, USED, Words, push
from wavefront.symbolic.sets import close_node, combine
from wavefront.util.jit import helper, inlined
from wavefront.util.pointers import integers

# The frame: the queue's length and its last key, the slots' extreme values, and how many slots the
# memo lists. A key is the number of a pass above the slot's place in that pass.
QUEUED, _CURSOR, _LEAST, _GREATEST, _LISTED, _FIRST = range(6)
# A slot: the edge, whether it is queued, and a cell of the queue, which is a binary heap.
_WAITS, _CELL, _WORDS = 1, 2, 3
_FEW = 12  # slots, among which looking beats the memo


@inlined
def slot_at(frame: int, index: int) -> int:
    """Return a slot's position on the stack."""
    return frame + _FIRST + _WORDS * index


@helper
def open_slots(h: Words) -> int:
    """Start a node without slots. Return its position on the stack."""
    for _ in range(_FIRST):
        push(h, NOTHING)
    return h[STACK + USED] - _FIRST


@helper
def slot_for(h: Words, frame: int, level: int, value: int) -> int:
    """Return the index of the value's slot, which is added if there is none."""
    stack = integers(h[STACK])
    count = (h[STACK + USED] - frame - _FIRST) // _WORDS
    if not count:
        stack[frame + _LEAST] = stack[frame + _GREATEST] = value
    elif value > stack[frame + _GREATEST]:
        stack[frame + _GREATEST] = value
    elif value < stack[frame + _LEAST]:
        stack[frame + _LEAST] = value
    else:
        index = value - (stack[slot_at(frame, NOTHING)] >> BITS)  # if values came without gaps
        index = index if index > 0 else -index
        if index < count and stack[slot_at(frame, index)] >> BITS == value:
            return index
        while count > _FEW and stack[frame + _LISTED] < count:
            # A level has one node in the making at a time, so the level can be the key.
            index = stack[frame + _LISTED]
            heap.remember(
                h,
                heap.memo_key(heap.SLOT, level, stack[slot_at(frame, index)] >> BITS),
                NOTHING,
                index,
            )
            stack[frame + _LISTED] += 1
        first = (
            heap.recall(h, heap.memo_key(heap.SLOT, level, value), NOTHING) if count > _FEW else 0
        )
        if 0 <= first < count:
            for index in range(first, first + 1 if count > _FEW else count):
                if stack[slot_at(frame, index)] >> BITS == value:
                    return index
    if count == heap.WIDEST:
        h[heap.WIDE] = level
        raise heap.FullError
    push(h, value << BITS)
    push(h, NOTHING)
    push(h, NOTHING)
    return count


@helper
def grow(h: Words, frame: int, index: int, more: int, queue: int) -> None:
    """Add states to a slot. If some are new, and `queue` is not 0, queue it."""
    stack, slot = integers(h[STACK]), slot_at(frame, index)
    before = stack[slot]
    stack[slot] = before & ~MASK | combine(h, heap.UNION, before & MASK, more)
    if stack[slot] == before or stack[slot + _WAITS] or not queue:
        return
    turn = stack[frame + _CURSOR] >> BITS
    key = turn << BITS | (MASK - index if turn & 1 else index)
    if key < stack[frame + _CURSOR]:
        key = (key ^ MASK) + (1 << BITS)
    at = stack[frame + QUEUED]
    while at and stack[slot_at(frame, (at - 1) >> 1) + _CELL] > key:
        stack[slot_at(frame, at) + _CELL] = stack[slot_at(frame, (at - 1) >> 1) + _CELL]
        at = (at - 1) >> 1
    stack[slot_at(frame, at) + _CELL] = key
    stack[slot + _WAITS] = 1
    stack[frame + QUEUED] += 1


@helper
def pop(h: Words, frame: int) -> int:
    """Take the next slot off the queue, and return its index."""
    stack, cells = integers(h[STACK]), frame + _FIRST + _CELL
    key, length = stack[cells], stack[frame + QUEUED] - 1
    last, at = stack[cells + _WORDS * length], NOTHING
    while 2 * at + 1 < length:
        child = 2 * at + 1
        if stack[cells + _WORDS * (child + 1)] < stack[cells + _WORDS * child]:
            child += 1
        if last <= stack[cells + _WORDS * child]:
            break
        stack[cells + _WORDS * at] = stack[cells + _WORDS * child]
        at = child
    stack[cells + _WORDS * at] = last
    stack[frame + QUEUED] = length
    stack[frame + _CURSOR] = key
    index = (~key if key >> BITS & 1 else key) & MASK
    stack[slot_at(frame, index) + _WAITS] = 0
    return index


@helper
def close_slots(h: Words, frame: int) -> int:
    """Take the slots off the stack, and return the node that they make."""
    stack, top = integers(h[STACK]), frame + 1
    for slot in range(frame + _FIRST, h[STACK + USED], _WORDS):
        if stack[slot] & MASK:
            stack[top] = stack[slot]
            top += 1
    h[STACK + USED] = top
    heap.sort_stack(h, frame + 1)
    return close_node(h, frame)
