"""A chain held explicitly on the first rank, and the coarser chains that its lumps form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wavefront.matrix.ragged import add_up, expand, group, starts_of
from wavefront.matrix.rates import Rates
from wavefront.matrix.space import StateSet, StateSpace
from wavefront.matrix.tiled import TiledMatrix
from wavefront.solvers.aggregation import chain_kernels
from wavefront.util.arrays import Bools, Floats, Int32s, Ints
from wavefront.util.memory import require_memory

MOST_LISTED = 400_000_000  # transitions among a problem's states
_BUSY = 1e-12  # of the greatest flow


def transitions_from(space: StateSpace, states: int) -> float:
    """Estimate the number of transitions from that many states."""
    return space.transitions * states / space.layout.states


def listing_bytes(space: StateSpace, states: int) -> float:
    """Estimate the memory for listing that many states, with their coarser chains."""
    return 40 * transitions_from(space, states) + 120 * states + 4 * space.layout.states


def is_listable(space: StateSpace, states: StateSet) -> bool:
    """Whether the transitions from these states are few enough to list on the first rank."""
    return transitions_from(space, states.size) <= MOST_LISTED


@dataclass(frozen=True, eq=False)
class ListedChain:
    """A chain in compressed sparse columns: a state's entries are its transitions in."""

    start: Ints
    column: Int32s
    rate: Floats
    leak: Floats  # by state: the rate out of the chain

    @classmethod
    def of_flows(cls, flows: Rates, leak: Floats, mass: Floats) -> ListedChain:
        """Return the chain in which these masses have these flows and leak this much."""
        used = flows.value > 0
        source, target, flow = flows.row[used], flows.column[used], flows.value[used]
        start, order = group(target, len(mass))
        column = source[order].astype(np.int32)
        return cls(start, column, (flow / mass[source])[order], leak / mass)

    @classmethod
    def of_states(cls, space: StateSpace, indices: Ints, leak: Floats) -> ListedChain:
        """Like `of_matrix`, but first make sure of room for the chain and its coarser ones."""
        require_memory(listing_bytes(space, len(indices)), "lumping the chain")
        return cls.of_matrix(space.rates, indices, leak)

    @classmethod
    def of_matrix(cls, rates: TiledMatrix, indices: Ints, leak: Floats) -> ListedChain:
        """List the transitions among these states, at 12 bytes each: far less than `restrict`."""
        matrix, layout = rates.transposed(), rates.layout
        top, panels, leaves = matrix.blocks, matrix.panels, matrix.leaves
        edge, link = expand(panels.start, top.child)
        rows, columns = (
            layout.tile_start(block[edge], tile[link])
            for block, tile in ((top.row, panels.row), (top.column, panels.column))
        )
        scale = top.scale[edge] * panels.scale[link]
        tiles = rows, columns, panels.child[link].astype(np.int64), scale
        number = np.full(layout.states, -1, np.int32)
        number[indices] = np.arange(len(indices))
        given = tiles, leaves.coordinates(), number
        counts = np.zeros(len(indices), np.int64)
        chain_kernels.list_entries(*given, counts, np.zeros(0, np.int32), np.zeros(0))
        start = starts_of(counts)
        column, rate = np.empty(start[-1], np.int32), np.empty(start[-1])
        chain_kernels.list_entries(*given, start.copy(), column, rate)
        return cls(start, column, rate, leak)

    @property
    def size(self) -> int:
        return len(self.leak)

    @property
    def entries(self) -> chain_kernels.Entries:
        return self.start, self.column, self.rate

    @cached_property
    def exit_rate(self) -> Floats:
        return self.leak + np.bincount(self.column, self.rate, self.size)

    def rates(self) -> Rates:
        target = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.start))
        return Rates(self.size, self.column, target, self.rate)

    def restarting(self, start: Floats) -> ListedChain:
        """Return the closed chain whose new last state takes the leak, and leads to `start`."""
        fed, leaking = np.flatnonzero(start), np.flatnonzero(self.leak)
        places = np.append(self.start[fed], np.full(len(leaking), len(self.rate)))
        sources = np.append(np.full(len(fed), self.size), leaking)
        rates = np.append(start[fed] / start.sum() * self.exit_rate.max(), self.leak[leaking])
        counts = np.append(np.diff(self.start) + (start != 0), len(leaking))
        column, rate = np.insert(self.column, places, sources), np.insert(self.rate, places, rates)
        return ListedChain(starts_of(counts), column, rate, np.zeros(self.size + 1))

    def smooth(self, x: Floats, given: Floats) -> None:
        """Run a Gauss-Seidel sweep of x Q + given = 0 in each direction."""
        chain_kernels.smooth(self.entries, self.exit_rate, given, x)

    def coarser(self, mass: Floats) -> tuple[Ints, Floats, ListedChain]:
        """Return each state's lump, the lumps' masses, and their chain."""
        given = self.entries, mass
        partner, lump, size = (np.full(self.size, fill, np.int64) for fill in (-1, -1, 0))
        count = chain_kernels.aggregate(*given, self.leak * mass, partner, size, lump)
        start, place = np.zeros(count + 1, np.int64), np.full(count, -1, np.int64)
        column, flow = np.empty_like(self.column), np.empty_like(self.rate)
        chain_kernels.lump_flows(*given, lump, *group(lump, count), place, start, column, flow)
        total, leak = (add_up(lump, values, count) for values in (mass, mass * self.leak))
        column, rate = column[: start[-1]], flow[: start[-1]]
        rate /= total[column]
        return lump, total, ListedChain(start, column, rate, leak / total)

    def peaks(self, mass: Floats) -> Bools:
        """Mark the states that have no heavier neighbour."""
        a, b = self.column, self.rates().column
        peak = np.ones(self.size, bool)
        peak[a[mass[b] > mass[a]]] = peak[b[mass[a] > mass[b]]] = False
        return peak

    def bottleneck(self, mass: Floats) -> float:
        """Return by what factor the best link between two busy regions is less busy than they."""
        a, b = self.column, self.rates().column
        flow = self.rate * mass[a]
        order, least = np.argsort(-flow, kind="stable"), _BUSY * float(flow.max(initial=0))
        trees = np.arange(self.size), np.zeros(self.size)
        return chain_kernels.bottleneck(a[order], b[order], flow[order], least, *trees)
