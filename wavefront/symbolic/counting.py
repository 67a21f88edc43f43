"""Counting the pairs of states that a matrix joins, however many events join each."""

from __future__ import annotations

import numpy as np

from wavefront.matrix.ragged import distinct, expand, gathered, owners
from wavefront.matrix.tiled import Entries, TiledMatrix
from wavefront.util.arrays import Ints


def count_pairs(matrix: TiledMatrix) -> int:
    """Go down the levels with the different lists of matrices that lie on top of each other."""
    members: Ints
    start, members, weight = np.array([0, 1]), np.zeros(1, np.int64), np.ones(1, np.int64)
    for entries in (matrix.blocks, matrix.panels):
        owner, entry, opens = _stacked(entries, start, members)
        start, members = np.append(opens, len(entry)), entries.child[entry]
        number, first = distinct(start, members)
        total = np.zeros(len(first), np.int64)
        np.add.at(total, number, weight[owner[opens]])
        (start, members), weight = gathered(start, first, members), total
    owner, _, opens = _stacked(matrix.leaves, start, members)
    pairs = np.bincount(owner[opens], minlength=len(weight))
    return sum(a * b for a, b in zip(weight.tolist(), pairs.tolist(), strict=True))


def _stacked(entries: Entries, start: Ints, members: Ints) -> tuple[Ints, Ints, Ints]:
    """Sort each list's entries by position. Return lists, entries, and where positions open."""
    member, entry = expand(entries.start, members)
    owner = owners(start)[member]
    rows, columns = entries.row.max(initial=0) + 1, entries.column.max(initial=0) + 1
    key = (owner * rows + entries.row[entry]) * columns + entries.column[entry]
    order = np.argsort(key, kind="stable")
    return owner, entry[order], np.flatnonzero(np.diff(key[order], prepend=-1))
