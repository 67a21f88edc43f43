"""The order in which each rank takes its blocks, by list scheduling."""

from __future__ import annotations

from typing import cast

import numpy as np

from wavefront.matrix.ragged import starts_of
from wavefront.schedule.graph import BlockGraph
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import helper, kernel

_ZERO = cast(int, np.int64(0))  # numba would compile a function again for a literal 0


class Precedence:
    """The order that a colouring puts on neighbours."""

    def __init__(self, graph: BlockGraph, colour: Ints) -> None:
        self._start, self._later = graph.earlier(-colour)
        self.remaining = graph.longest_paths(-colour, graph.work)  # from each block's start

    def starts(
        self,
        owner: Ints,
        work: Floats,
        priority: Floats,
        delay: float,
        before: Floats | None = None,
    ) -> Floats:
        """Let each rank, whenever it is free, start its ready block of the lowest `priority`.

        A result reaches another rank after `delay`, which leaves slack for messages and jitter.
        `before` has the blocks' ends in the sweep before, if that is to overlap this one.
        """
        blocks, first = len(owner), starts_of(np.bincount(owner))
        waits = np.bincount(self._later, minlength=blocks)
        if before is None:
            before = np.full(blocks, -delay)
        free = np.zeros(len(first))
        np.maximum.at(free, owner, before)
        heaps = np.zeros(2 * blocks + len(first)), np.zeros(2 * blocks + len(first), np.int64)
        state = np.zeros(len(first), np.int64), np.zeros(len(first), np.int64)
        graph, due = (self._start, self._later, work, waits), free[owner]
        _simulate(*graph, owner, first, priority, delay, before, *heaps, *state, due)
        return due


@kernel
def _simulate(
    start: Ints,
    later: Ints,
    work: Floats,
    waits: Ints,
    owner: Ints,
    first: Ints,
    priority: Floats,
    delay: float,
    before: Floats,
    keys: Floats,
    items: Ints,
    ready: Ints,
    looking: Ints,
    due: Floats,
) -> None:
    """Rank r's heap of ready blocks starts at ``first[r]``, and the heap of events after them all.

    Event b is that block b becomes ready; event ``blocks + r``, that rank r looks for work.
    `due` has the earliest start of each block, and in the end its start.
    """
    blocks, events = work.size, _ZERO
    for block in range(blocks):
        for k in range(start[block], start[block + 1]):
            if owner[later[k]] != owner[block]:
                due[block] = max(due[block], before[later[k]] + delay)
        if not waits[block]:
            events = _push(keys, items, blocks, events, due[block], block)
    while events:
        now, event = keys[blocks], items[blocks]
        events = _pop(keys, items, blocks, events)
        if event < blocks:
            rank = owner[event]
            ready[rank] = _push(keys, items, first[rank], ready[rank], priority[event], event)
            if not looking[rank]:
                looking[rank] = 1
                events = _push(keys, items, blocks, events, now, blocks + rank)
            continue
        rank = event - blocks
        if not ready[rank]:
            looking[rank] = 0
            continue
        block = items[first[rank]]
        ready[rank] = _pop(keys, items, first[rank], ready[rank])
        due[block], end = now, now + work[block]
        events = _push(keys, items, blocks, events, end, event)
        for k in range(start[block], start[block + 1]):
            other = later[k]
            due[other] = max(due[other], end if owner[other] == rank else end + delay)
            waits[other] -= 1
            if not waits[other]:
                events = _push(keys, items, blocks, events, due[other], other)


@helper
def _push(keys: Floats, items: Ints, base: int, size: int, key: float, item: int) -> int:
    """Add to the heap at `base`, ordered by key and then by item. Return its new size."""
    k = size
    while k:
        parent = base + (k - 1) // 2
        if keys[parent] < key or (keys[parent] == key and items[parent] < item):
            break
        keys[base + k], items[base + k] = keys[parent], items[parent]
        k = parent - base
    keys[base + k], items[base + k] = key, item
    return size + 1


@helper
def _pop(keys: Floats, items: Ints, base: int, size: int) -> int:
    """Remove the heap's first item: sink the gap to a leaf, and push the last item there."""
    size, k = size - 1, _ZERO
    while 2 * k + 1 < size:
        child = base + 2 * k + 1
        if 2 * k + 2 < size and (
            keys[child + 1] < keys[child]
            or (keys[child + 1] == keys[child] and items[child + 1] < items[child])
        ):
            child += 1
        keys[base + k], items[base + k] = keys[child], items[child]
        k = child - base
    _push(keys, items, base, k, keys[base + size], items[base + size])
    return size
