"""The smallest submatrices of a tiled matrix, in the form that is multiplied fastest.

Entries that lie on one diagonal and in one aligned group of eight rows form a *chunk*, which takes
one vector instruction. The rest stay single entries.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wavefront.kernels.simd import WIDTH
from wavefront.matrix.ragged import expand, gathered, mixed
from wavefront.matrix.tiled import Entries
from wavefront.util.arrays import Floats, Int32s, Int64s, Ints
from wavefront.util.jit import kernel
from wavefront.util.pointers import Addressable, opener

_LEAST_CHUNK = 3  # fewer entries are quicker one by one


class LeafArrays(NamedTuple):
    """Small sparse matrices, as stretches of diagonals and as single entries."""

    chunk_start: Int64s  # by leaf
    chunk_row: Int32s
    chunk_column: Int32s  # of the chunk's first lane, so it may be negative
    chunk_values: Floats  # eight a chunk; 0 where there is no entry
    entry_start: Int64s  # by leaf
    entry_row: Int32s
    entry_column: Int32s
    entry_value: Floats


open_leaves = opener(LeafArrays)


class Leaves(Addressable[LeafArrays]):
    """The submatrices between different tiles, laid out for vector instructions."""

    @staticmethod
    def of(leaves: Entries, chosen: Ints) -> Leaves:
        lengths = np.diff(leaves.start)[chosen]
        entries, longest = int(lengths.sum()), int(lengths.max(initial=0))
        chunks = entries // _LEAST_CHUNK
        out = LeafArrays(  # pages that are never written take no memory
            np.zeros(len(chosen) + 1, np.int64),
            np.empty(chunks, np.int32),
            np.empty(chunks, np.int32),
            np.zeros(WIDTH * chunks),
            np.zeros(len(chosen) + 1, np.int64),
            np.empty(entries, np.int32),
            np.empty(entries, np.int32),
            np.empty(entries),
        )
        table = np.empty((4 * longest + 2, 3), np.int64)
        filled, place = Leaves(out), np.empty(longest, int)
        _split(*leaves.coordinates(), chosen.astype(np.int64), table, place, filled.address)
        chunks, entries = out.chunk_start[-1], out.entry_start[-1]
        ends = None, chunks, chunks, WIDTH * chunks, None, entries, entries, entries
        return Leaves(LeafArrays._make(np.asarray(out[k])[:end] for k, end in enumerate(ends)))

    def __add__(self, other: Leaves) -> Leaves:
        """Return the leaves of both."""
        a, b = self.arrays, other.arrays
        b = b._replace(
            chunk_start=b.chunk_start[1:] + a.chunk_start[-1],
            entry_start=b.entry_start[1:] + a.entry_start[-1],
        )
        return Leaves(LeafArrays._make(np.r_[pair] for pair in zip(a, b, strict=True)))

    def subset(self, chosen: Ints) -> Leaves:
        a = self.arrays
        values = a.chunk_values.reshape(-1, WIDTH)[expand(a.chunk_start, chosen)[1]].ravel()
        chunks = gathered(a.chunk_start, chosen, a.chunk_row, a.chunk_column)
        entries = gathered(a.entry_start, chosen, a.entry_row, a.entry_column, a.entry_value)
        return Leaves(LeafArrays._make((*chunks, values, *entries)))


def runs(leaves: Entries) -> tuple[Ints, Ints, Floats]:
    """Find the leaves that scale a run of neighbouring columns, evenly, into the first rows.

    Return each leaf's length (0 if it is not of that kind), first column and scale.
    """
    length, column = np.zeros(leaves.count, np.int64), np.zeros(leaves.count, np.int64)
    scale, seen = np.zeros(leaves.count), np.full(np.diff(leaves.start).max(initial=0), -1)
    _find_runs(*leaves.coordinates(), seen, length, column, scale)
    return length, column, scale


@kernel
def _find_runs(
    start: Ints,
    row: Ints,
    column: Ints,
    value: Floats,
    seen: Ints,
    length: Ints,
    shift: Ints,
    scale: Floats,
) -> None:
    for leaf in range(length.size):
        first, end = start[leaf], start[leaf + 1]
        k = first
        while (
            k < end
            and row[k] < end - first
            and seen[row[k]] != leaf
            and column[k] - row[k] == column[first] - row[first]
            and value[k] == value[first]
        ):
            seen[row[k]] = leaf
            k += 1
        if first < k == end:
            length[leaf] = end - first
            shift[leaf] = column[first] - row[first]
            scale[leaf] = value[first]


@kernel
def _split(
    start: Ints,
    row: Ints,
    column: Ints,
    value: Floats,
    chosen: Ints,
    table: Ints,  # a hash table of (key, entries, chunk)
    place: Ints,
    result_at: int,
) -> None:
    out, chunks, entries = open_leaves(result_at), 0, 0
    for leaf in range(chosen.size):
        first, end = start[chosen[leaf]], start[chosen[leaf] + 1]
        size = 2
        while size < 2 * (end - first):
            size *= 2
        for at in range(size):
            table[at, 1] = 0
        for k in range(first, end):
            key = (row[k] // WIDTH << 32) + column[k] - row[k]
            at = mixed(key) & (size - 1)
            while table[at, 1] and table[at, 0] != key:
                at = (at + 1) & (size - 1)
            table[at, 0] = key
            table[at, 1] += 1
            table[at, 2] = -1
            place[k - first] = at
        for k in range(first, end):
            at, lane = place[k - first], row[k] % WIDTH
            # A proof counts the entries to bound its rounding, so none are added up.
            taken = table[at, 2] >= 0 and out.chunk_values[WIDTH * table[at, 2] + lane] != 0
            if taken or table[at, 1] < _LEAST_CHUNK:
                out.entry_row[entries] = row[k]
                out.entry_column[entries] = column[k]
                out.entry_value[entries] = value[k]
                entries += 1
                continue
            if table[at, 2] < 0:
                table[at, 2] = chunks
                out.chunk_row[chunks] = row[k] - lane
                out.chunk_column[chunks] = column[k] - lane
                chunks += 1
            out.chunk_values[WIDTH * table[at, 2] + lane] = value[k]
        out.chunk_start[leaf + 1] = chunks
        out.entry_start[leaf + 1] = entries
