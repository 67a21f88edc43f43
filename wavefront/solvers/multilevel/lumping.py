"""The step from one level to the next: its lumps, restriction, prolongation and the coarse chain.

A rank lists one domain at a time. A domain's lumps become one block of the coarse chain, which
stays with that rank.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from wavefront.matrix.ragged import group, owners, starts_of
from wavefront.parallel.mpi.peers import Peers
from wavefront.parallel.transfer import Borrowed, Placement, Transfer
from wavefront.solvers.multilevel.chains import Chain, CoarseChain
from wavefront.solvers.multilevel.coarsening import Surroundings, coarsen
from wavefront.solvers.multilevel.domains import choose_domains, choose_owners
from wavefront.solvers.multilevel.graph import BlockRows, Graph, flow_graph
from wavefront.solvers.multilevel.matching import aggregate
from wavefront.solvers.multilevel.resistance import goes_one_way, put_in_series
from wavefront.util.arrays import Float32s, Floats, Int32s, Int64s, Ints
from wavefront.util.jit import kernel
from wavefront.util.pointers import doubles, raw, shifted


class _Listed(NamedTuple):
    """A domain's rows. Its own blocks come first in `seen`, then their neighbours."""

    domain: int
    rows: list[BlockRows]
    seen: Ints
    transfer: Transfer
    values: list[Borrowed]


class Lumping:
    """A partition of a chain's states into lumps. Its methods are collective."""

    def __init__(self, chain: Chain, mass: Floats, rounds: int, leverage: float = math.inf) -> None:
        """Lump by the flows under these masses, by `matching.aggregate`."""
        fine, entries = chain.placement, chain.coupling.entries
        self._fine, self._neighbours = fine, chain.coupling.graph()
        self._domain = choose_domains(self._neighbours, entries)
        self._owner = choose_owners(self._domain, entries, fine)
        start, order = group(self._domain, len(self._owner))
        self._blocks = np.split(order, start[1:-1])

        found = {}
        for k, rows, seen, transfer, (borrowed,) in self._listed(chain, mass):
            masses, first = transfer.packed(borrowed), self._by_block(seen, transfer.start[:-1])
            graph, leak = flow_graph(rows, first, masses, chain.scatter)
            rows.clear()
            found[k] = aggregate(graph, leak, masses, rounds, leverage)
            del graph  # before the next is listed
        found, size = dict(sorted(found.items())), np.zeros(len(self._owner), np.int64)
        for counts in fine.peers.all_gather({k: count for k, (_, count) in found.items()}):
            size[[*counts]] = [*counts.values()]
        self._coarse = coarse = Placement.packed(fine.peers, size, self._owner)
        self.size = int(size.sum())
        self._count = int(size[coarse.mine].sum())
        own = [np.where(a < 0, a, a + int(coarse.offset[k])) for k, (a, _) in found.items()]
        self._lump: Int32s = np.concatenate([np.zeros(0, np.int32), *own])
        self._first = dict(zip(found, starts_of(np.array([*map(len, own)], int)), strict=False))
        blocks = np.concatenate([order[:0], *(self._blocks[k] for k in found)])
        self._members = Transfer(fine, blocks)

    def borrow(self, weights: Floats) -> Borrowed:
        """Prepare weights for `restrict`. They must stay as they are."""
        return self._members.borrow(weights)

    def restrict(self, values: Floats, weights: Borrowed | None = None) -> Floats:
        """Add up values by lump, each times its weight."""
        sums, held = np.zeros(self._count), self._members.borrow(values)
        factors = weights.address if weights else held.address[:0]
        _add_by_lump(self._members.start, self._lump, held.address, factors, sums)
        return sums

    def prolong(self, by_lump: Floats, values: Floats) -> None:
        """Give each state the value of its lump, or 0 if it has none."""
        held = self._members.borrow(values, fetch=False)
        _spread(self._members.start, self._lump, by_lump, held.address)
        self._members.give_back(held, values)

    def coarse_chain(self, chain: Chain, mass: Floats) -> tuple[CoarseChain | None, Floats]:
        """Return the chain of the lumps, and their masses.

        One that is a single block is left to the first rank, and the others get None.
        """
        coarse, total = self._coarse, self.restrict(mass)
        names, leak = np.zeros(len(mass)), np.zeros(self._count)
        for k in coarse.mine:
            leak[coarse.span(k)] = 1 + np.arange(coarse.size[k])
        self.prolong(leak, names)

        found: dict[int, tuple[Graph, Ints, Float32s]] = {}
        for k, rows, blocks, transfer, borrowed in self._listed(chain, mass, names):
            seen = np.unique(self._domain[blocks]).astype(np.int64)
            seen = np.append(k, seen[(seen != k) & (coarse.size[seen] > 0)])
            first, starts = np.zeros(len(coarse.size), np.int64), starts_of(coarse.size[seen])
            first[seen] = starts[:-1]
            masses, named = (self._by_block(blocks, each.address) for each in borrowed)
            own = self._lump[self._first[k] :][: transfer.start[len(rows)]]
            graph, leak[coarse.span(k)], behind = coarsen(
                self._blocks[k],
                rows,
                np.maximum(own - int(coarse.offset[k]), -1),
                Surroundings(masses, named, first[self._domain]),
                (int(coarse.size[k]), int(starts[-1])),
                chain.scatter,
            )
            rows.clear()
            found[k] = graph, seen, behind
        flows = [found[k][:2] for k in coarse.mine]
        resistance = [found.pop(k)[2] for k in coarse.mine]
        del names
        self._add_opposite(flows, resistance)
        one_way = goes_one_way([graph for graph, _ in flows], coarse.peers)
        for (graph, _), both in zip(flows, resistance, strict=True):
            put_in_series(graph.values, both, one_way)
        del resistance

        if len(coarse.size) == 1:
            if coarse.peers.rank:
                return None, total
            coarse = Placement.packed(Peers(), coarse.size, coarse.owner)
        return CoarseChain(coarse, flows, total, leak), total

    def _listed(self, chain: Chain, *values: Floats) -> Iterator[_Listed]:
        """Yield this rank's domains in turn, with their parts of the values. Masses come first."""
        fine, peers = self._fine, self._fine.peers
        # A turn lasts as long as its largest domain, so like ones go together.
        order = np.argsort(-np.bincount(self._domain, chain.coupling.entries), kind="stable")
        queues = [order[self._owner[order] == rank].tolist() for rank in range(peers.size)]
        for turn in range(max(map(len, queues))):
            due = [self._blocks[q[turn]] if turn < len(q) else self._owner[:0] for q in queues]
            held = [each[fine.owner[each] == peers.rank].tolist() for each in due]
            parcels = peers.all_to_all([{b: chain.rows(b) for b in each} for each in held])
            own, start = due[peers.rank], self._neighbours.start
            near = [self._neighbours.column[start[b] : start[b + 1]] for b in own]
            seen = np.append(own, np.setdiff1d(np.concatenate([own, *near]), own))
            transfer = Transfer(fine, seen)
            borrowed = [transfer.borrow(each) for each in values]
            if len(own):
                rows = [parcels[fine.owner[b]].pop(b) for b in own.tolist()]
                yield _Listed(queues[peers.rank][turn], rows, seen, transfer, borrowed)

    def _by_block(self, blocks: Ints, values: Int64s) -> Int64s:
        table = np.zeros(len(self._domain), np.int64)
        table[blocks] = values
        return table

    def _add_opposite(self, flows: list[tuple[Graph, Ints]], resistance: list[Float32s]) -> None:
        """Each edge stands in two rows, which tell each other the resistance at their ends."""
        coarse, peers = self._coarse, self._coarse.peers
        parcels: list[dict[tuple[int, int], Any]] = [{} for _ in range(peers.size)]
        orders: list[Ints] = []
        for k, (graph, seen), own in zip(coarse.mine, flows, resistance, strict=True):
            first = starts_of(coarse.size[seen])
            start, by_column = group(graph.column, int(first[-1]))
            for other, part in zip(seen, np.split(own[by_column], start[first[1:-1]]), strict=True):
                parcels[coarse.owner[other]][other, k] = part
            by_row = by_column[group(owners(graph.start)[by_column], graph.size)[1]]
            by_block = by_row[group(owners(first)[graph.column[by_row]], len(seen))[1]]
            orders.append(by_block.astype(np.int32))
        parts = {k: v for parcel in peers.all_to_all(parcels) for k, v in parcel.items()}
        for k, (_, seen), own, order in zip(coarse.mine, flows, resistance, orders, strict=True):
            own[order] += np.concatenate([parts.pop((k, other), own[:0]) for other in seen])


@kernel
def _add_by_lump(
    start: Int64s, lumps: Int32s, blocks: Int64s, weights: Int64s, out: Floats
) -> None:
    sums, weighted = raw(out), weights.size > 0
    for k in range(blocks.size):
        lump, values = shifted(raw(lumps), start[k]), doubles(blocks[k])
        weight = doubles(weights[k] if weighted else 0)
        for i in range(start[k + 1] - start[k]):
            if lump[i] >= 0:
                sums[lump[i]] += values[i] * weight[i] if weighted else values[i]


@kernel
def _spread(start: Int64s, lumps: Int32s, coarse: Floats, blocks: Int64s) -> None:
    by_lump = raw(coarse)
    for k in range(blocks.size):
        lump, values = shifted(raw(lumps), start[k]), doubles(blocks[k])
        for i in range(start[k + 1] - start[k]):
            values[i] = by_lump[lump[i]] if lump[i] >= 0 else 0.0
