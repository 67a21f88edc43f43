"""Improving an assignment for many ranks, by simulated annealing against its own timetable.

Each round times the blocks by list scheduling, and then moves blocks between ranks. A block pays
for the messages that it causes, and for each block that uses the same core or link at about the
same time. It gains from staying with the neighbours that run just before or after it.

Time is taken modulo the sweep's period, which each round sets a little below the one reached. A
rank that starts a sweep thus sheds the blocks that end it, and the narrow end of one sweep comes to
overlap the narrow start of the next.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wavefront.matrix.ragged import group
from wavefront.schedule.cycle import Cycle
from wavefront.schedule.graph import CARRY_WORK, MESSAGE_WORK, BlockGraph
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import helper, kernel

_ROUNDS, _PASSES = 24, 4
_ROUNDS_ON_ONE_HOST = 8  # where there are no messages to save
_EFFORT = 4e9  # pairs of a rank and a block or its input that are tried, at most
_ROUND_WORK, _TRY_WORK = 5e3, 8  # matrix entries that take as long as a block's round; as a try
_WORTH = 10  # sweeps; annealing saves about a fifth of each, and a solve may take only fifty
_HEAT = 4.0, 0.35  # in the first and the last pass. Like all costs, in messages of the mean size
_SQUEEZE = 0.975  # of the period that was reached
_OVERLOAD = 1.1  # of its share, past which a rank takes no more: products and memory want balance
_SLOTS = 128  # of time, at most

# What two batches cost for running together, and the batches between them at which that fades.
_ON_A_CORE = (1.5, 3.0), (1.2, 10.0), (0.3, np.inf)
_ON_A_LINK = 0.7, 4.0
_OVERHANG = 1 / 8  # for each batch by which they are more than a period apart
_PULL = 2.0, 1.7  # the gain of two neighbours on one rank, and the slack at which it fades
_LOYALTY = 0.05  # the gain of any two, for the caches
_DELAY = 1.0  # batches, until another rank has a result


class _Links(NamedTuple):
    """Each block's neighbours, and those among them that it reads."""

    start: Ints
    neighbour: Ints
    input_start: Ints
    input: Ints
    send_cost: Floats  # by block: the cost of sending it to one more host
    work: Floats


class _Timing(NamedTuple):
    """The resources are a rank's core and its host's link, inward and outward."""

    slot: Ints  # by block: its time
    load: Floats  # by resource and block
    clash: Floats  # by resource and difference in slots, which is 0 in the middle
    pull: Floats  # by neighbour


def annealed(
    graph: BlockGraph, colour: Ints, guesses: list[Ints], host: Ints, batch: float
) -> tuple[Ints, Ints]:
    """Start from the quickest guess at the owners, and return the best owners and sequence found.

    `host` has each rank's, counted from 0.
    """
    starts = []
    for guess in guesses:
        cycle, load = Cycle(graph, colour, _DELAY * batch), _loads(graph, guess, host)
        starts.append((cycle.settle(guess, load[0]), guess.copy(), cycle, load))
    period, owner, cycle, load = min(starts, key=lambda start: start[0])
    links = _links(graph)
    tried = _PASSES * (graph.blocks + len(links.input)) * len(host)
    round_work = _ROUND_WORK * graph.blocks + _TRY_WORK * tried
    affordable = min(_EFFORT / tried, _WORTH * period / round_work)
    rounds = min(int(affordable), _ROUNDS if host.any() else _ROUNDS_ON_ONE_HOST)
    heats = np.geomspace(*_HEAT, rounds * _PASSES).reshape(rounds, _PASSES)
    random = np.random.default_rng(0)
    best = period, owner.copy(), cycle.sequence
    for heat in heats:
        timing = _timing(graph, cycle.times / batch, load / batch, _SQUEEZE * period / batch)
        _move(links, timing, host, heat, random.random((_PASSES, graph.blocks)), owner)
        load = _loads(graph, owner, host)
        period = cycle.settle(owner, load[0])
        if period < best[0]:
            best = period, owner.copy(), cycle.sequence
    return best[1:]


def _links(graph: BlockGraph) -> _Links:
    reader, read = graph.inflow
    input_start, order = group(reader, graph.blocks)
    send_cost = 0.3 + 0.7 * graph.size / graph.size.mean()  # for handling, and for carrying
    neighbours = graph.neighbour_start, graph.neighbours.read
    return _Links(*neighbours, input_start, read[order], send_cost, graph.work)


def _loads(graph: BlockGraph, owner: Ints, host: Ints) -> Floats:
    """Return each block's time on each resource. A host's readers of a block share its message."""
    reader, read = graph.inflow
    far = host[owner[reader]] != host[owner[read]]
    reader, read = reader[far], read[far]
    code = read * len(host) + host[owner[reader]]
    _, message, readers = np.unique(code, return_inverse=True, return_counts=True)
    part, carry = 1 / readers[message], CARRY_WORK * graph.size
    received, sent = (np.bincount(side, part, graph.blocks) for side in (reader, read))
    inward = np.bincount(reader, part * carry[read], graph.blocks)
    return np.array([graph.work + MESSAGE_WORK * (received + sent), inward, sent * carry])


def _timing(graph: BlockGraph, time: Floats, load: Floats, period: float) -> _Timing:
    """Times and loads are in batches."""
    width = max(2 / 3, time.max() / _SLOTS)
    slot = (time / width).astype(np.int64)
    apart = width * np.abs(np.arange(-slot.max() - 1, slot.max() + 1))
    near = np.clip(period - apart, 0, apart)
    core = sum(cost * np.exp(-near / reach) for cost, reach in _ON_A_CORE)
    core += _OVERHANG * np.maximum(apart - period, 0)
    link = _ON_A_LINK[0] * np.exp(-near / _ON_A_LINK[1])
    block, other = graph.neighbours
    apart = np.abs(time[block] - time[other])
    slack = np.minimum(apart, period - apart) - (load[0, block] + load[0, other]) / 2 - _DELAY
    pull = _PULL[0] * np.exp(-np.maximum(slack, 0) / _PULL[1]) + _LOYALTY
    return _Timing(slot, load, np.array([core, link, link]) / load[0].mean(), pull)


def _move(
    links: _Links, timing: _Timing, host: Ints, heat: Floats, chance: Floats, owner: Ints
) -> None:
    """Draw each block's rank anew by its Boltzmann weight, once for each heat."""
    held = np.zeros((len(owner), host.max() + 1), np.int32)
    crowding = np.zeros((3, len(host), timing.clash.shape[1] // 2))
    costs = np.zeros(len(host)), np.zeros(host.max() + 1)
    share = links.work.sum() / len(host)
    most = max(_OVERLOAD * share, share + links.work.mean())
    room = most - np.bincount(owner, links.work, len(host))
    _anneal(links, timing, host, heat, chance, owner, room, held, crowding, *costs)


@kernel
def _anneal(
    links: _Links,
    timing: _Timing,
    host: Ints,
    heat: Floats,
    chance: Floats,
    owner: Ints,
    room: Floats,
    held: Ints,
    crowding: Floats,
    cost: Floats,
    by_host: Floats,
) -> None:
    """`held` counts a block's readers on each host. `crowding` is the cost of a unit of load, by
    resource, by rank or host, and by slot.
    """
    for block in range(owner.size):
        _count(links, timing, block, owner[block], host[owner[block]], 1.0, held, crowding)
    for turn in range(heat.size):
        for block in range(owner.size):
            rank = owner[block]
            _price(links, timing, block, host, owner, held, crowding, cost, by_host)
            for other in range(cost.size):
                if room[other] < links.work[block] and other != rank:
                    cost[other] = np.inf
            chosen = _draw(cost, heat[turn], chance[turn, block])
            if chosen != rank:
                owner[block] = chosen
                room[rank] += links.work[block]
                room[chosen] -= links.work[block]
                _count(links, timing, block, rank, host[rank], -1.0, held, crowding)
                _count(links, timing, block, chosen, host[chosen], 1.0, held, crowding)


@helper
def _count(
    links: _Links,
    timing: _Timing,
    block: int,
    rank: int,
    home: int,
    sign: float,
    held: Ints,
    crowding: Floats,
) -> None:
    """Add a block to a rank, or take it away."""
    for edge in range(links.input_start[block], links.input_start[block + 1]):
        held[links.input[edge], home] += int(sign)
    slots = crowding.shape[2]
    for resource in range(3):
        row, load = crowding[resource, home if resource else rank], timing.load[resource, block]
        clash = timing.clash[resource, slots - timing.slot[block] :]
        for slot in range(slots if load else 0):
            row[slot] += sign * load * clash[slot]


@helper
def _price(
    links: _Links,
    timing: _Timing,
    block: int,
    host: Ints,
    owner: Ints,
    held: Ints,
    crowding: Floats,
    cost: Floats,
    by_host: Floats,
) -> None:
    """Work out a block's cost on each rank. Where it is now, it must not pay for itself."""
    slot, middle, own = timing.slot[block], crowding.shape[2], owner[block]
    work, inward, outward = timing.load[0, block], timing.load[1, block], timing.load[2, block]
    for home in range(by_host.size):
        by_host[home] = inward * crowding[1, home, slot] + outward * crowding[2, home, slot]
    by_host[host[own]] -= (inward**2 + outward**2) * timing.clash[1, middle]
    for home in range(by_host.size):
        by_host[home] -= links.send_cost[block] * (held[block, home] > 0)
    for edge in range(links.input_start[block], links.input_start[block + 1]):
        read = links.input[edge]
        send_cost, source = links.send_cost[read], host[owner[read]]
        for home in range(by_host.size):
            others = held[read, home] - (home == host[own])
            by_host[home] += send_cost * ((others == 0) & (home != source))
    for rank in range(cost.size):
        cost[rank] = by_host[host[rank]] + work * crowding[0, rank, slot]
    cost[own] -= work**2 * timing.clash[0, middle]
    for edge in range(links.start[block], links.start[block + 1]):
        cost[owner[links.neighbour[edge]]] -= timing.pull[edge]


@helper
def _draw(cost: Floats, heat: float, chance: float) -> int:
    """Return a rank, the likelier the cheaper. This overwrites the costs."""
    least, total = np.inf, 0.0
    for rank in range(cost.size):
        least = min(least, cost[rank])
    for rank in range(cost.size):
        if cost[rank] < least + 6 * heat:
            total += np.exp((least - cost[rank]) / heat)
        cost[rank] = total
    rank = 0
    while rank + 1 < cost.size and cost[rank] <= chance * total:
        rank += 1
    return rank
