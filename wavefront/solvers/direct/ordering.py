"""A fill-reducing order of elimination, by approximate minimum degree.

The method is that of Amestoy, Davis and Duff, "An Approximate Minimum Degree Ordering Algorithm".
States that are eliminated together form a *front*. Its *border* is the remaining states that they
touch, all of which become neighbours. A front is absorbed by the first later one that covers its
border, its parent. A state with the same neighbours as another is merged into that one.
"""

from __future__ import annotations

import numpy as np

from wavefront.solvers.direct.watching import DONE, STOP
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import inlined, kernel


@kernel
def minimum_degree(
    start: Ints,
    items: Ints,
    weight: Ints,
    limit: float,
    parent: Ints,
    border: Ints,
    steps: Ints,
    meter: Floats,
) -> int:
    """Order the states of weight 1. Return the number of fronts, or -1 past `limit` operations.

    State i has the neighbours ``items[start[i]:start[i + 1]]``, symmetrically and without
    repeats. A front is named by its first state; `steps` lists those in order, and `border` gives
    their borders' sizes. Afterwards `weight` is the number of states that a front eliminates (0
    for a state that names none), and `parent` is the front or state that absorbed each, or -1.
    The meter counts states.
    """
    n = len(weight)
    length = np.zeros(n, np.int64)  # a state's list holds its fronts, then its neighbours
    fronts = np.zeros(n, np.int64)
    degree = np.zeros(n, np.int64)
    outside = np.zeros(n, np.int64)  # the part of a front's border that the new one lacks
    member = np.zeros(n, np.int64)  # the last step that met this state or front
    seen = np.zeros(n, np.int64)
    links = np.zeros(5 * n + 1, np.int64)
    for i in range(len(links)):
        links[i] = -1
    after, before, bucket = links[:n], links[n : 2 * n], links[2 * n : 3 * n]
    chain, head = links[3 * n : 4 * n], links[4 * n :]
    left = 0
    for i in range(n - 1, -1, -1):
        if weight[i]:
            length[i] = degree[i] = start[i + 1] - start[i]
            _push(head, after, before, degree[i], i)
            left += 1
    end, least, step, stamp, work = start[n], 0, 0, 0, 0.0

    while left:
        while head[least] < 0:
            least += 1
        pivot = head[least]
        _unlink(head, after, before, least, pivot)
        steps[step] = pivot
        step += 1
        if end + n > len(items):
            grown = np.zeros(2 * (end + n), np.int64)
            for k in range(end):
                grown[k] = items[k]
            items = grown

        # The border is the pivot's neighbours and the borders of its fronts, which it absorbs.
        first, size = end, 0
        member[pivot] = step
        for k in range(start[pivot], start[pivot] + length[pivot]):
            low, high = k, k + 1
            if k < start[pivot] + fronts[pivot]:
                front = items[k]
                low, high = start[front], start[front] + length[front]
                parent[front] = pivot
            for place in range(low, high):
                i = items[place]
                if weight[i] and member[i] != step:
                    member[i] = step
                    items[end] = i
                    end += 1
                    size += weight[i]
                    _unlink(head, after, before, degree[i], i)

        for place in range(first, end):
            i = items[place]
            for k in range(start[i], start[i] + fronts[i]):
                front = items[k]
                if member[front] != step:
                    member[front] = step
                    outside[front] = border[front]
                outside[front] -= weight[i]

        # Prune each border state's list, and bound its degree beyond the border.
        for place in range(first, end):
            i = items[place]
            kept, beyond, digest = start[i], 0, 0
            for k in range(start[i], start[i] + fronts[i]):
                front = items[k]
                if parent[front] < 0 and outside[front] == 0:
                    parent[front] = pivot
                elif parent[front] < 0:
                    items[kept] = front
                    kept += 1
                    beyond += outside[front]
                    digest += front
            middle = kept
            for k in range(start[i] + fronts[i], start[i] + length[i]):
                j = items[k]
                if weight[j] and member[j] != step:
                    items[kept] = j
                    kept += 1
                    beyond += weight[j]
                    digest += j
            if beyond == 0:
                size -= weight[i]
                _merge(weight, parent, i, pivot)
                continue
            items[kept] = items[middle]  # there is room: the pivot or one of its fronts has gone
            items[middle] = pivot
            fronts[i], length[i] = middle + 1 - start[i], kept + 1 - start[i]
            degree[i] = min(degree[i], beyond)
            before[i] = digest % n
            chain[i], bucket[digest % n] = bucket[digest % n], i

        # Merge the states whose lists are equal.
        for place in range(first, end):
            i = -1
            if weight[items[place]]:
                digest = before[items[place]]
                i, bucket[digest] = bucket[digest], -1
            while i >= 0:
                j = chain[i] if weight[i] else -1
                stamp += 1
                for k in range(start[i], start[i] + (length[i] if j >= 0 else 0)):
                    seen[items[k]] = stamp
                while j >= 0:
                    k = 0
                    while k < length[j] and seen[items[start[j] + k]] == stamp:
                        k += 1
                    if weight[j] and k == length[j] == length[i]:
                        _merge(weight, parent, j, i)
                    j = chain[j]
                i = chain[i]

        left -= weight[pivot]
        kept = first
        for place in range(first, end):
            i = items[place]
            if weight[i]:
                items[kept] = i
                kept += 1
                degree[i] = min(degree[i] + size, left) - weight[i]
                _push(head, after, before, degree[i], i)
                least = min(least, degree[i])
        start[pivot], length[pivot], border[pivot], end = first, kept - first, size, kept
        count = float(weight[pivot])
        work += count * (size * (size + count) + count * count / 3)
        if work + float(size) * size * size / 3 > limit:  # the border is a dense matrix to come
            return -1
        meter[DONE] += count
        if meter[STOP]:
            return -1
    return step


@kernel
def postorder(parent: Ints, place: Ints) -> None:
    """Number a tree so that each subtree is a run that ends in its root.

    A parent comes after its children, and the last node is the root.
    """
    size = np.zeros(len(parent), np.int64)
    for node in range(len(parent) - 1):
        size[node] += 1
        size[parent[node]] += size[node]
    free = np.zeros(len(parent), np.int64)  # the last place left for a node's children
    place[len(parent) - 1] = len(parent) - 1
    free[len(parent) - 1] = len(parent) - 2
    for node in range(len(parent) - 2, -1, -1):
        place[node] = free[parent[node]]
        free[parent[node]] -= size[node]
        free[node] = place[node] - 1


@inlined
def _push(head: Ints, after: Ints, before: Ints, degree: int, state: int) -> None:
    after[state], before[state] = head[degree], -1
    if head[degree] >= 0:
        before[head[degree]] = state
    head[degree] = state


@inlined
def _unlink(head: Ints, after: Ints, before: Ints, degree: int, state: int) -> None:
    if before[state] >= 0:
        after[before[state]] = after[state]
    else:
        head[degree] = after[state]
    if after[state] >= 0:
        before[after[state]] = before[state]


@inlined
def _merge(weight: Ints, parent: Ints, state: int, into: int) -> None:
    weight[into] += weight[state]
    weight[state] = 0
    parent[state] = into
