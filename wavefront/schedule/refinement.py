"""Improving an assignment for many ranks, by list scheduling forward and backward in turn.

Each pass takes the blocks in the reverse of the order in which the last pass ended them, and
gives each to the rank where it starts soonest, less a bonus for staying
with its neighbours. A start waits for the rank, for results from other ranks, and for the rank's
link to bring in what the block reads.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wavefront.arrays import Floats, Ints
from wavefront.jit import kernel
from wavefront.matrix.ragged import starts_of
from wavefront.schedule.graph import BlockGraph

_PASSES = 30
_EFFORT = 2e8  # pairs of a block and a rank that are tried, at most
_PULL = 10.0, 5.0  # the bonus for being with all neighbours, in delays: in the first and last pass
_CARRY = 2.2  # matrix entries that take as long as one value on a fast link
_HANDLING = 0.2  # the part of that time for which the ranks at the ends are busy
_AHEAD = 1 / 16  # the part of a sweep by which a block is fetched before it is needed
_OVERLOAD = 1.03  # of its share of the work, beyond which a rank takes no more


class _Graph(NamedTuple):
    work: Floats
    carry: Floats  # a block's time on a link
    start: Ints
    neighbour: Ints
    pull: Floats  # by neighbour; a block's add up to 1
    read_start: Ints
    read: Ints
    reader_start: Ints
    reader: Ints


def refined(
    graph: BlockGraph, owner: Ints, sequence: Ints, ranks: int, delay: float
) -> tuple[Ints, Ints]:
    """Return new owners and a new sequence, in which every two neighbours keep their order."""
    block, neighbour = graph.neighbours
    pull = (graph.size[block] + graph.size[neighbour]).astype(np.float64)
    pull /= np.bincount(block, pull)[block]
    source, target = graph.outflow

    def starts(blocks: Ints) -> Ints:
        return starts_of(np.bincount(blocks, minlength=graph.blocks))

    reads = starts(target), source[np.argsort(target, kind="stable")], starts(source), target
    carry = _CARRY * graph.size.astype(np.float64)
    arrays = _Graph(graph.work, carry, starts(block), neighbour, pull, *reads)
    owner, share = owner.copy(), float(graph.work.sum()) / ranks
    passes = 2 * int(np.clip(_EFFORT / graph.blocks / ranks, 2, _PASSES) / 2)
    for bonus in delay * np.geomspace(*_PULL, passes):
        end = np.full(graph.blocks, -np.inf)
        state = np.zeros((6, ranks))
        _place(arrays, sequence, delay, bonus, share, owner, end, state)
        sequence = np.argsort(-end, kind="stable")
    return owner, sequence


@kernel
def _place(
    g: _Graph,
    sequence: Ints,
    delay: float,
    bonus: float,
    share: float,
    owner: Ints,
    end: Floats,
    state: Floats,
) -> None:
    """Make one pass. Blocks that it has not reached keep their owner, and an `end` of -inf."""
    free, link, load, pull, held = state[0], state[1], state[2], state[3], state[4]
    counted = state[5]  # the read that a rank last counted in `held`
    for k in range(sequence.size):
        block = sequence[k]
        latest = second = 0.0  # arrivals: the latest, and the latest from any other rank
        sender = -1
        for edge in range(g.start[block], g.start[block + 1]):
            rank, arrival = owner[g.neighbour[edge]], end[g.neighbour[edge]] + delay
            pull[rank] += g.pull[edge]
            if arrival > latest:
                second = second if rank == sender else latest
                latest, sender = arrival, rank
            elif rank != sender:
                second = max(second, arrival)
        wanted = 0.0
        for edge in range(g.read_start[block], g.read_start[block + 1]):
            read = g.read[edge]
            wanted += g.carry[read]
            held[owner[read]] += g.carry[read]
            counted[owner[read]] = edge + 1
            for other in range(g.reader_start[read], g.reader_start[read + 1]):
                rank = owner[g.reader[other]]
                if end[g.reader[other]] > 0 and counted[rank] != edge + 1:
                    held[rank] += g.carry[read]
                    counted[rank] = edge + 1
        least, chosen, begins, fetched, busy = np.inf, 0, 0.0, 0.0, 0.0
        for rank in range(free.size):
            missing = wanted - held[rank]
            ready = max(free[rank], second if rank == sender else latest)
            arrival = max(link[rank], ready - _AHEAD * share) + missing
            start = max(ready, arrival)
            cost = start + missing - bonus * pull[rank]
            if load[rank] + g.work[block] / 2 > _OVERLOAD * share:
                cost += 1e3 * load[rank]
            if cost < least:
                least, chosen, begins, fetched, busy = cost, rank, start, arrival, missing
            pull[rank] = held[rank] = 0.0
        owner[block], link[chosen] = chosen, fetched
        end[block] = free[chosen] = begins + g.work[block] + _HANDLING * busy
        load[chosen] += g.work[block]
