"""What the graph alone decides: certain and impossible outcomes, and where the chain ends up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wavefront.language.queries import Always, Until
from wavefront.matrix.rates import restrict
from wavefront.matrix.space import StateSet, StateSpace
from wavefront.util.arrays import Ints

_SEPARATE = 16  # this many components are solved one by one, whatever their size
_BATCH = 200_000  # of more, up to this many states are listed at a time
_BATCHED = 20_000  # if the components have no more than this on average


class Outcomes(NamedTuple):
    """The states from which an event has probability 1, something between, and 0."""

    yes: StateSet
    maybe: StateSet
    no: StateSet


def outcomes(space: StateSpace, query: Until | Always) -> Outcomes:
    """Return the sets of a query, ignoring its bounds on time."""
    everything = space.everything
    if isinstance(query, Always):
        target = everything - (on_the_way := space.where(query.condition))
    else:
        on_the_way = space.where(query.hold) - (target := space.where(query.target))
    missing = everything - space.reaching(target, on_the_way)
    risky = space.reaching(missing, on_the_way) if missing else missing
    if isinstance(query, Always):
        return Outcomes(missing, risky - missing, everything - risky)
    return Outcomes(everything - risky, risky - missing, missing)


def visited(space: StateSpace, within: StateSet) -> StateSet:
    """Return the states that the chain can visit before it first leaves `within`."""
    return space.reachable(space.among(np.array([space.initial])), within) & within


def before(space: StateSpace, target: StateSet) -> StateSet | None:
    """Return the states visited before `target`, or None if the chain may never get there."""
    states = visited(space, space.everything - target)
    return None if states - space.reaching(target, states) else states


@dataclass(frozen=True, slots=True, eq=False)
class Bottom:
    """The states that the initial state reaches, by their fate.

    A bottom component of two or more states is `separate`, or shares a batch with others.
    """

    transient: StateSet
    recurrent: StateSet
    deadlocks: StateSet
    separate: list[StateSet]
    batches: list[StateSet]


def bottom(space: StateSpace) -> Bottom:
    seeds, everything = space.bottom_states(), space.everything
    recurrent = space.reachable(seeds, everything)
    if space.initial in seeds:
        nothing = seeds - seeds
        return Bottom(nothing, recurrent, nothing, [recurrent], [])

    separate, batches = [], []
    waiting = [seeds.indices()] if seeds else []
    while waiting:
        own = waiting.pop()
        states = space.reachable(space.among(own), everything)
        if len(own) == 1:
            separate.append(states)
        elif seeds.size > _SEPARATE and states.size <= min(_BATCH, _BATCHED * len(own)):
            batches.append(states)
        else:
            waiting += np.array_split(own, 2)[::-1]
    reached = visited(space, everything)
    deadlocks = reached & space.absorbing
    recurrent |= deadlocks
    return Bottom(reached - recurrent, recurrent, deadlocks, separate, batches)


def components(space: StateSpace, batch: StateSet) -> tuple[Ints, Ints]:
    """List a batch's states, ascending, and number their components from 0."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    rates, _ = restrict(space.rates, indices := batch.indices())
    edges = coo_array((rates.value, (rates.row, rates.column)), (rates.size, rates.size))
    return indices, connected_components(edges, directed=False)[1].astype(np.int64)
