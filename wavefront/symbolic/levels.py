"""A set's diagram as flat arrays, one `Level` a variable, and the numbering of its states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wavefront.matrix.ragged import expand, owners, ranges, starts_of
from wavefront.symbolic.heap import BITS, MASK
from wavefront.symbolic.sets import EDGES
from wavefront.symbolic.store import Store
from wavefront.util.arrays import Ints


@dataclass(frozen=True, eq=False)
class Level:
    """The nodes of a decision diagram that test one variable.

    Node n has the edges ``start[n]:start[n + 1]``, in ascending order of their values.
    """

    start: Ints
    value: Ints
    child: Ints  # a node of the next level

    @property
    def nodes(self) -> int:
        return len(self.start) - 1

    @cached_property
    def owner(self) -> Ints:
        return owners(self.start)

    def offsets(self, below: Ints) -> tuple[Ints, Ints]:
        """Given each child's count, return what precedes each edge in its node, and the nodes'."""
        before = starts_of(below[self.child])
        return before[:-1] - before[self.start[self.owner]], np.diff(before[self.start])

    def edge(self, node: Ints, value: Ints) -> Ints:
        """Return the edges with these values, which must exist."""
        guess = self.start[node] + value - self.value[self.start[node]]  # if there are no gaps
        edge = np.minimum(guess, self.start[node + 1] - 1)
        if (wrong := self.value[edge] != value).any():
            edge[wrong] = np.searchsorted(self._keys, (node[wrong] << 33) + value[wrong])
        return edge

    @cached_property
    def _keys(self) -> Ints:
        return (self.owner << 33) + self.value


def flatten(store: Store, root: int) -> tuple[list[Level], list[Ints]]:
    """Return the levels of a set that is not empty, and their nodes' places in the store."""
    levels, places = [], [np.array([root])]
    for _ in store.variables:
        start = starts_of(store.words[places[-1]] - 1)
        edges = store.words[ranges(places[-1] + EDGES, np.diff(start))[1]]
        children, child = np.unique(edges & MASK, return_inverse=True)
        levels.append(Level(start, edges >> BITS, child))
        places.append(children)
    return levels, places


def offsets_of(levels: Sequence[Level]) -> tuple[list[Ints], list[Ints]]:
    """Count paths through the levels: by level, those before each edge and those of each node."""
    offsets: list[Ints] = []
    counts = [np.ones(levels[-1].child.max() + 1, np.int64)]
    for level in reversed(levels):
        offset, count = level.offsets(counts[-1])
        offsets.append(offset)
        counts.append(count)
    return offsets[::-1], counts[:0:-1]


def rows_of(levels: Sequence[Level]) -> Ints:
    """Return the values along all paths from the first level's nodes, in order."""
    node: Ints
    path: Ints
    node, steps = np.arange(levels[0].nodes), []
    for level in levels:
        parent, edge = expand(level.start, node)
        steps.append((parent, level.value[edge]))
        node = level.child[edge]
    rows, path = np.empty((len(node), len(levels)), np.int32), np.arange(len(node))
    for column, (parent, value) in reversed(list(enumerate(steps))):
        rows[:, column], path = value[path], parent[path]
    return rows


class Numbering:
    """The numbers of a set's states, in the lexicographic order of its variables."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self.levels = levels
        self._offsets, counts = offsets_of(levels)
        self._first = [starts_of(count) for count in counts]  # with a level's nodes end to end
        self._before = [
            first[level.owner] + offset
            for level, first, offset in zip(levels, self._first, self._offsets, strict=True)
        ]

    def rows(self, indices: Ints) -> Ints:
        """Return the values of the states with these numbers, a column a level."""
        rows, node = np.empty((len(indices), len(self.levels)), np.int32), np.zeros_like(indices)
        for depth, level in enumerate(self.levels):
            place = self._first[depth][node] + indices
            edge = np.searchsorted(self._before[depth], place, side="right") - 1
            rows[:, depth], node = level.value[edge], level.child[edge]
            indices = place - self._before[depth][edge]
        return rows

    def indices(self, rows: Ints) -> Ints:
        """Return the numbers of these members of the set."""
        node: Ints
        node, index = np.zeros((2, len(rows)), np.int64)
        for level, offset, value in zip(self.levels, self._offsets, rows.T, strict=True):
            edge = level.edge(node, value)
            index += offset[edge]
            node = level.child[edge]
        return index
