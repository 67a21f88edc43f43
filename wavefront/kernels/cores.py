"""The tiles' *cores*: their transitions to themselves, which a sweep takes row after row.

Rows are stored by level. No two rows of a level touch each other, so the processor overlaps them,
and the result is that of index order. Read backwards, they give the result of the reverse order.
Rows of nearly one length are padded to it with zeros, which spares mispredicted branches.
A *path* joins only states that follow each other, as a wide counter does. Each of its rows has just
two entries, for the state before and the state after. Entries are never added up, since a proof
counts them to bound its rounding.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wavefront.matrix.ragged import gathered, starts_of
from wavefront.matrix.tiled import Entries
from wavefront.util.arrays import Floats, Int32s, Int64s, Ints
from wavefront.util.jit import kernel
from wavefront.util.pointers import Addressable, opener


class CoreArrays(NamedTuple):
    """Square sparse matrices in compressed rows, which are in the order of a sweep."""

    start: Int64s  # by core: its rows, one for each state of the tile
    path: Int32s  # by core: 1 if it is one
    state: Int32s  # by row
    row_start: Int64s
    column: Int32s
    value: Floats


open_cores = opener(CoreArrays)


class Cores(Addressable[CoreArrays]):
    """The distinct submatrices on the diagonal of a tiled matrix, each of one tile's size."""

    @staticmethod
    def of(leaves: Entries, size: Ints, start: Ints, leaf: Ints, scale: Floats) -> Cores:
        """Core k has `size[k]` states and adds up the scaled leaves ``start[k]:start[k + 1]``."""
        rows, entries = int(size.sum()), int(np.diff(leaves.start)[leaf].sum())
        arrays = CoreArrays(
            starts_of(size),
            np.zeros(len(size), np.int32),
            np.empty(rows, np.int32),
            np.zeros(rows + 1, np.int64),
            np.empty(entries + 2 * rows, np.int32),
            np.empty(entries + 2 * rows),
        )
        longest = int(np.diff(starts_of(np.diff(leaves.start)[leaf])[start]).max())
        by_state: Ints = np.empty((4, size.max() + 1), np.int64)
        links: Ints = np.empty((longest, 2), np.int64)
        inputs = *leaves.coordinates(), start, leaf.astype(np.int64), scale, by_state, links
        filled = Cores(arrays)
        _merge(*inputs, filled.address)
        end = arrays.row_start[-1]
        return Cores(arrays._replace(column=arrays.column[:end], value=arrays.value[:end]))

    def subset(self, chosen: Ints) -> Cores:
        a = self.arrays
        start, rows = gathered(a.start, chosen, np.arange(len(a.state)))
        entries = gathered(a.row_start, rows, a.column, a.value)
        return Cores(CoreArrays._make((start, a.path[chosen], a.state[rows], *entries)))


@kernel
def _merge(
    leaf_start: Ints,
    leaf_row: Ints,
    leaf_column: Ints,
    leaf_value: Floats,
    term_start: Ints,
    term_leaf: Ints,
    term_scale: Floats,
    by_state: Ints,
    links: Ints,
    result_at: int,
) -> None:
    start, path, state, row_start, column, value = open_cores(result_at)
    free, head, level, level_start = by_state[0], by_state[1], by_state[2], by_state[3]
    for core in range(term_start.size - 1):
        first, size = start[core], start[core + 1] - start[core]
        for i in range(size + 1):
            free[i] = level[i] = level_start[i] = 0
            head[i] = -1

        # Link each state to its earlier neighbours, and give it the level above theirs.
        count, near = 0, True
        for term in range(term_start[core], term_start[core + 1]):
            for k in range(leaf_start[term_leaf[term]], leaf_start[term_leaf[term] + 1]):
                i, j = leaf_row[k], leaf_column[k]
                free[i] += 1
                side = 1 + (j > i)  # until the levels are found, they mark the places taken
                near &= abs(i - j) == 1 and not level[i] & side
                level[i] |= side
                if i != j:
                    links[count, 0] = min(i, j)
                    links[count, 1] = head[max(i, j)]
                    head[max(i, j)] = count
                    count += 1
        path[core] = near and 2 * count >= size
        for i in range(size):
            link, level[i] = head[i], i * path[core]
            while link >= 0:
                level[i] = max(level[i], level[links[link, 0]] + 1)
                link = links[link, 1]
            level_start[level[i] + 1] += 1

        for i in range(size):
            level_start[i + 1] += level_start[i]
        for i in range(size):
            state[first + level_start[level[i]]] = i
            level_start[level[i]] += 1
        longest = total = 0
        for i in range(size):
            longest, total = max(longest, free[i]), total + free[i]
        least = longest if (longest - 1) * size <= total else 0
        for row in range(first, first + size):
            i = state[row]
            row_start[row + 1] = row_start[row] + (2 if path[core] else max(free[i], least))
            for at in range(row_start[row], row_start[row + 1]):
                column[at], value[at] = i, 0.0
            free[i] = row_start[row]
        for term in range(term_start[core], term_start[core + 1]):
            for k in range(leaf_start[term_leaf[term]], leaf_start[term_leaf[term] + 1]):
                i, j = leaf_row[k], leaf_column[k]
                at = free[i] + (path[core] and j > i)
                column[at] = j
                value[at] = term_scale[term] * leaf_value[k]
                free[i] += 1 - path[core]
