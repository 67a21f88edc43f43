"""The chains of the levels, as one rank sees them: the tiled one, and the listed coarse ones."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from wavefront.kernels.operator import Operator
from wavefront.kernels.rows import PLACE, SHIFT, Rows, block_rows
from wavefront.matrix.ragged import add_up, owners, ranges, starts_of
from wavefront.matrix.rates import Rates
from wavefront.parallel.transfer import Halo, Placement
from wavefront.solvers.multilevel.domains import Coupling
from wavefront.solvers.multilevel.graph import IN, OUT, Arrays, BlockRows, Graph
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel
from wavefront.util.pointers import raw

# Relaxing the h of a slow state leaves a far greater residual in fast ones that lead to it, and the
# proof looks at the worst. So it is under-relaxed to this factor. The next level lumps them.
LEVERAGE = 5


class Chain(Protocol):
    """A chain that is spread over the ranks in blocks, and can be lumped."""

    @property
    def placement(self) -> Placement: ...

    @property
    def coupling(self) -> Coupling: ...

    @property
    def scatter(self) -> float:
        """A share of each state's exit rate that leaks, beyond what `rows` says."""

    def rows(self, block: int) -> BlockRows:
        """List an own block's rates out and its rates in, by address, and its rates of leaking."""


@dataclass(frozen=True, eq=False)
class TiledChain:
    """The finest level. It is listed a block at a time. What enters a state without mass leaks."""

    placement: Placement
    coupling: Coupling
    outflow: Operator
    inflow: Operator
    scatter: float

    def rows(self, block: int) -> BlockRows:
        leak = np.zeros(self.placement.size[block])
        return block_rows(self.outflow, block), block_rows(self.inflow, block), leak


class CoarseChain:
    """A listed level. Its methods are collective.

    A row refers to its own block in place, and to the others by copies in a halo. So a sweep is
    Gauss-Seidel within each block and Jacobi between them, and does not depend on their owners.
    """

    scatter = 0.0

    def __init__(
        self, placement: Placement, flows: list[tuple[Graph, Ints]], mass: Floats, leak: Floats
    ) -> None:
        """Each own block has its flows, whose columns run through it and the blocks listed after.

        The list is emptied. `leak` holds flows too.
        """
        self.placement, self.leak = placement, leak / mass
        first, column, self._copied = _halo_columns(placement, flows)
        self._halo = Halo(placement, self._copied >> SHIFT, self._copied & PLACE)
        self.vector, self._unit = self._halo.vector, 1.0
        (masses := self.vector())[:] = mass
        masses, joins = self._halo.filled(masses), {}

        self._rows: tuple[dict[int, Rows], dict[int, Rows]] = {}, {}  # by direction and block
        self._exit_rate = self._pivot = self.leak.copy()
        for block in placement.mine:
            graph, blocks = flows.pop(0)
            which, place = ranges(first[blocks], placement.size[blocks])
            span, totals, place = placement.span(block), np.zeros(len(blocks)), column[place]
            place[: graph.size] = np.arange(span.start, span.stop)
            room = np.count_nonzero(graph.values, axis=0)
            ways = [Rows(graph.start.copy(), np.empty(n, np.int32), np.empty(n)) for n in room]
            tables = which, place, masses, mass[span], self._exit_rate[span], totals
            _divide(graph[:], tables, ways[OUT][:], ways[IN][:])
            self._rows[OUT][block], self._rows[IN][block] = ways
            joins[block] = blocks, totals, room[OUT]
        joins = {k: v for each in placement.peers.all_gather(joins) for k, v in each.items()}
        targets, totals, entries = zip(*map(joins.get, sorted(joins)), strict=True)
        source = np.repeat(np.arange(len(targets)), [len(each) for each in targets])
        sizes = np.array(entries, np.float64)
        self.coupling = Coupling(source, np.concatenate(targets), np.concatenate(totals), sizes)

    @property
    def size(self) -> int:
        return int(self.placement.size.sum())

    def rows(self, block: int) -> BlockRows:
        outward, inward = (
            rows[block]._replace(column=self._addresses[rows[block].column]) for rows in self._rows
        )
        return outward, inward, self.leak[self.placement.span(block)]

    def rates(self) -> Rates:
        """Return the transitions of a chain that is one block."""
        start, column, rate = self._rows[OUT][0]
        return Rates(self.size, owners(start), column, rate)

    def keep(self, way: int) -> None:
        """Free all but what `sweep` and `residual` need for a correction in this direction.

        Single precision serves, if the exit rates are the sums of the rates as they are rounded.
        Those below 1e-38 of the fastest are lost to the sweeps, and left to the coarser levels.
        """
        del self._copied
        vars(self).pop("_addresses", None)
        fastest = max(self.placement.peers.all_gather(float(self._exit_rate.max(initial=0))))
        self._unit, self._pivot = math.ldexp(1, math.frexp(fastest)[1]), self.leak.copy()
        for block in self.placement.mine:
            span, ways = self.placement.span(block), [rows.pop(block) for rows in self._rows]
            ways = [rows._replace(rate=_single(rows.rate / self._unit)) for rows in ways]
            total = add_up(owners(ways[OUT].start), ways[OUT].rate, span.stop - span.start)
            self._pivot[span] = self._exit_rate[span] = self.leak[span] + self._unit * total
            if way == OUT:
                inflow = ways[IN].rate.astype(np.float64) * (self._unit / LEVERAGE)
                np.maximum.at(self._pivot[span], owners(ways[IN].start), inflow)
            self._rows[way][block] = ways[way]

    def sweep(self, way: int, x: Floats, given: Floats, backward: bool, gain: float = 0.0) -> None:
        """Relax x Q + given = gain if `way` is IN, or Q x + given = gain if it is OUT.

        Here and below, x comes from `vector`.
        """
        values = self._halo.filled(x)
        for block, rows in self._rows[way].items():
            span = self.placement.span(block)
            vectors = self._exit_rate[span], self._pivot[span], given[span], values
            _sweep(rows[:], self._unit, vectors, gain, span.start, backward)

    def residual(self, way: int, x: Floats, given: Floats, gain: float) -> Floats:
        """Return the left side of those equations, less the right."""
        values = self._halo.filled(x)
        total = given - gain - x * (self._exit_rate if way == IN else self.leak)
        for block, rows in self._rows[way].items():
            span = self.placement.span(block)
            _add_product(rows[:], self._unit, (x[span], values, total[span]), float(way == OUT))
        return total

    @cached_property
    def _addresses(self) -> Ints:
        mine = np.array(self.placement.mine, np.int64)
        return np.append(ranges(mine << SHIFT, self.placement.size[mine])[1], self._copied)


def _halo_columns(placement: Placement, flows: list[tuple[Graph, Ints]]) -> tuple[Ints, Ints, Ints]:
    """Lay the blocks that these flows reach end to end, and find the states that need a copy.

    Return each block's first place, each place's column, and the addresses of the copies.
    """
    seen = np.unique(np.concatenate([np.zeros(0, np.int64), *(blocks for _, blocks in flows)]))
    seen = seen[np.argsort(placement.owner[seen], kind="stable")]
    first, starts = np.zeros(len(placement.size), np.int64), starts_of(placement.size[seen])
    first[seen], copied = starts[:-1], np.zeros(starts[-1], bool)
    for graph, blocks in flows:
        place = ranges(first[blocks], placement.size[blocks])[1]
        copied[place[graph.column[graph.column >= graph.size]]] = True
    column = sum(graph.size for graph, _ in flows) + starts_of(copied)
    return first, column, ranges(seen << SHIFT, placement.size[seen])[1][copied]


def _single(shares: Floats) -> np.ndarray:
    """Round to single precision. Denormal numbers would stall a sweep."""
    return np.where(shares > np.finfo(np.float32).tiny, shares, 0).astype(np.float32)


@kernel
def _divide(graph: Arrays, tables: tuple[Any, ...], outward: Arrays, inward: Arrays) -> None:
    """Turn flows into rates, and add those out up by row and by block."""
    (start, column, flow), ways = raw(graph), (raw(outward), raw(inward))
    block, place, masses, own, exit_rate, totals = raw(tables)
    for way in (OUT, IN):
        (row_start, columns, rate), used = ways[way], 0
        for i in range(graph[0].size - 1):
            for k in range(start[i], start[i + 1]):
                amount, j = flow[2 * k + way], place[column[k]]
                if amount != 0:
                    columns[used] = j
                    rate[used] = amount / (own[i] if way == OUT else masses[j])
                    if way == OUT:
                        exit_rate[i] += rate[used]
                        totals[block[column[k]]] += rate[used]
                    used += 1
            row_start[i + 1] = used


@kernel
def _sweep(
    rows: Arrays, unit: float, vectors: tuple[Floats, ...], gain: float, top: int, backward: bool
) -> None:
    (start, column, rate), (exit_rate, pivot, given, x) = raw(rows), raw(vectors)
    size = vectors[0].size
    for step in range(size):
        i = size - 1 - step if backward else step
        if exit_rate[i] > 0:
            total = 0.0
            for k in range(start[i], start[i + 1]):
                total += rate[k] * x[column[k]]
            rest = given[i] - gain + (pivot[i] - exit_rate[i]) * x[top + i]
            x[top + i] = (rest + unit * total) * (1 / pivot[i])


@kernel
def _add_product(rows: Arrays, unit: float, vectors: tuple[Floats, ...], less: float) -> None:
    """With `less` 1, go by differences, so that a large constant in x costs no digits."""
    (start, column, rate), (own, x, sums) = raw(rows), raw(vectors)
    for i in range(vectors[0].size):
        total, level = 0.0, less * own[i]
        for k in range(start[i], start[i + 1]):
            total += rate[k] * (x[column[k]] - level)
        sums[i] += unit * total
