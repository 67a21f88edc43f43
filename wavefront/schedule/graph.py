"""The block dependency graph (Zhang, Parker and Kwiatkowska, section 3.1)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wavefront.matrix.ragged import starts_of
from wavefront.matrix.tiled import TiledMatrix
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel

# These take about as long as so many matrix entries:
_STATE_WORK = 4.0  # updating a state
MESSAGE_WORK = 1e4  # handling one end of a message
CARRY_WORK = 2.2  # carrying a value over a fast link


class Reads(NamedTuple):
    """Dependencies: block ``reader[k]`` needs the values of block ``read[k]``."""

    reader: Ints
    read: Ints


def distinct_reads(reader: Ints, read: Ints, blocks: int) -> Reads:
    """Sort pairs of blocks, and drop repeats and the pairs of a block with itself."""
    codes = np.sort((reader.astype(np.int64) * blocks + read)[reader != read])
    return Reads(*np.divmod(codes[np.diff(codes, prepend=-1) > 0], blocks))


@dataclass(frozen=True, eq=False)
class BlockGraph:
    """The dependency graph: which blocks have transitions to which, and each block's size."""

    size: Ints  # states, by block
    entries: Floats  # by block: the mean of its transitions in and out
    outflow: Reads  # of the product Q h: a transition's source reads its target

    @classmethod
    def of(cls, rates: TiledMatrix) -> BlockGraph:
        """Read the graph from the top level of the matrix."""
        top, panels, count = rates.blocks, rates.panels, rates.layout.blocks
        running = starts_of(np.diff(rates.leaves.start)[panels.child])
        half = np.diff(running[panels.start])[top.child] / 2
        entries = np.bincount(top.row, half, count) + np.bincount(top.column, half, count)
        outflow = distinct_reads(top.row, top.column, count)
        return cls(rates.layout.block_size, entries.astype(np.float64), outflow)

    @property
    def blocks(self) -> int:
        return len(self.size)

    @cached_property
    def work(self) -> Floats:
        """The estimated time of each block's task, in matrix entries."""
        return self.entries + _STATE_WORK * self.size

    @property
    def inflow(self) -> Reads:
        """What the product x Q reads."""
        return Reads(self.outflow.read, self.outflow.reader)

    @cached_property
    def neighbours(self) -> Reads:
        """Every edge in both directions, so that one schedule serves Q and its transpose."""
        both = np.concatenate(self.outflow), np.concatenate(self.inflow)
        return distinct_reads(both[0], both[1], self.blocks)

    @cached_property
    def neighbour_start(self) -> Ints:
        """Where each block's pairs start in `neighbours`."""
        return starts_of(np.bincount(self.neighbours.reader, minlength=self.blocks))

    def links(self, reads: Reads) -> bool:
        """Tell whether all these pairs are neighbours."""
        known, asked = (
            pairs.reader * self.blocks + pairs.read for pairs in (self.neighbours, reads)
        )
        return bool((np.append(known, -1)[np.searchsorted(known, asked)] == asked).all())

    def earlier(self, position: Ints) -> tuple[Ints, Ints]:
        """List each block's neighbours of a smaller position, as starts and items."""
        block, other = self.neighbours
        kept = position[other] < position[block]
        return starts_of(np.bincount(block[kept], minlength=self.blocks)), other[kept]

    def longest_paths(self, position: Ints, weight: Floats) -> Floats:
        """Weigh the heaviest path of rising positions that ends in each block."""
        length = weight.copy()
        _lengthen(*self.earlier(position), np.argsort(position), length)
        return length


@kernel
def _lengthen(start: Ints, earlier: Ints, order: Ints, length: Floats) -> None:
    for k in range(order.size):
        block, longest = order[k], 0.0
        for edge in range(start[block], start[block + 1]):
            longest = max(longest, length[earlier[edge]])
        length[block] += longest
