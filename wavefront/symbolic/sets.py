"""Sets of states as multi-way decision diagrams, with a node at every level of every path.

A node's record is its number of states and then its edges, in ascending order. An edge is a value
above the bits of a child's position. Values whose child would be empty have no edge.
"""

from __future__ import annotations

from wavefront.symbolic import heap
from wavefront.symbolic.heap import BITS, MASK, NOTHING, STACK, USED, Words, end_of, push
from wavefront.symbolic.terms import ERROR, is_open, number, restrict
from wavefront.util.jit import helper, inlined
from wavefront.util.pointers import integers

COUNT, EDGES = 1, 2
MOST_STATES = 2**62 - 1  # counts stop here
FAILED = 2**31  # in a partition, the value of the states in which the term is in error


@inlined
def open_node(h: Words) -> int:
    """Start a node, whose edges are pushed next. Return its frame."""
    push(h, NOTHING)
    return h[STACK + USED] - 1


@helper
def close_node(h: Words, frame: int) -> int:
    """Return the node whose edges were pushed since `open_node`, or `NOTHING` for none."""
    stack, count = integers(h[STACK]), 0
    for k in range(frame + 1, h[STACK + USED]):
        count += h[(stack[k] & MASK) + COUNT]
        count = count if count < MOST_STATES else MOST_STATES
    stack[frame] = count
    if count:
        return heap.intern(h, frame)
    h[STACK + USED] = frame
    return NOTHING


@helper
def find(h: Words, node: int, value: int) -> int:
    """Return which of the node's edges has this value, or -1."""
    low, high = node + EDGES, end_of(h, node)
    at = low + value - (h[low] >> BITS)  # right if the values have no gaps
    while low < high:
        if not low <= at < high:
            at = (low + high) >> 1
        if h[at] >> BITS == value:
            return at - node - EDGES
        if h[at] >> BITS < value:
            low = at + 1
        else:
            high = at
    return -1


@inlined
def child_at(h: Words, node: int, value: int) -> int:
    """Return a node's child for this value, or `NOTHING`."""
    at = find(h, node, value)
    return h[node + EDGES + at] & MASK if at >= 0 else NOTHING


@helper
def combine(h: Words, kind: int, a: int, b: int) -> int:
    """Return the union, intersection or difference."""
    if a == b:
        return NOTHING if kind == heap.DIFFERENCE else a
    if not a or not b:
        return a + b if kind == heap.UNION else NOTHING if kind == heap.INTERSECTION else a
    key, pair = heap.memo_key(kind, NOTHING, NOTHING), a << BITS | b
    known = heap.recall(h, key, pair)
    if known != heap.MISSING:
        return known
    frame = open_node(h)
    i, j, i_end, j_end = a + EDGES, b + EDGES, end_of(h, a), end_of(h, b)
    while i < i_end or j < j_end:
        left = h[i] >> BITS if i < i_end else FAILED
        right = h[j] >> BITS if j < j_end else FAILED
        x = h[i] & MASK if left <= right else NOTHING
        y = h[j] & MASK if right <= left else NOTHING
        i += 1 if x else 0
        j += 1 if y else 0
        child = combine(h, kind, x, y)
        if child:
            push(h, (left if x else right) << BITS | child)
    return heap.remember(h, key, pair, close_node(h, frame))


@inlined
def _outcome(term: int) -> int:
    return FAILED if term == ERROR else int(number(term))


@helper
def split(h: Words, term: int, node: int, level: int) -> int:
    """Partition a set by an integer term. Return a record of edges, from values to subsets."""
    key = heap.memo_key(heap.SPLIT, NOTHING, node)
    known = heap.recall(h, key, term)
    if known != heap.MISSING:
        return known
    stack, frame = integers(h[STACK]), h[STACK + USED]
    if not is_open(term):
        push(h, _outcome(term) << BITS | node)
        return heap.remember(h, key, term, heap.keep(h, frame))

    # Push pairs of an outcome and an edge, and then keys that sort them by outcome.
    for at in range(node + EDGES, end_of(h, node)):
        rest = restrict(h, term, level, h[at] >> BITS)
        if is_open(rest):
            parts = split(h, rest, h[at] & MASK, level + 1)
            for part in range(parts + 1, end_of(h, parts)):
                push(h, h[part] >> BITS)
                push(h, h[at] & ~MASK | h[part] & MASK)
        else:
            push(h, _outcome(rest))
            push(h, h[at])
    keys = h[STACK + USED]
    for pair in range(frame, keys, 2):
        push(h, stack[pair] << BITS | pair - frame)
    heap.sort_stack(h, keys)
    at, end = keys, h[STACK + USED]
    while at < end:
        outcome, subset = stack[at] >> BITS, open_node(h)
        while at < end and stack[at] >> BITS == outcome:
            push(h, stack[frame + (stack[at] & MASK) + 1])
            at += 1
        push(h, outcome << BITS | close_node(h, subset))
    parts = heap.keep(h, end)
    h[STACK + USED] = frame
    return heap.remember(h, key, term, parts)
