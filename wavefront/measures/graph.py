"""What the graph alone decides: certain and impossible outcomes, and where the chain ends up."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wavefront.language.queries import Always, Until
from wavefront.matrix.rates import restrict
from wavefront.matrix.space import StateSet, StateSpace
from wavefront.util.arrays import Ints

_SEPARATE = 16  # this many components are solved one by one, whatever their size
_BATCH = 200_000  # of more, up to this many states are listed at a time
_BATCHED = 20_000  # if the components have no more than this on average


def outcomes(space: StateSpace, query: Until | Always) -> tuple[StateSet, StateSet, StateSet]:
    """Return the states in which an event, given all time, is certain, open and impossible."""
    everything = space.everything
    if isinstance(query, Always):
        target = everything - (on_the_way := space.where(query.condition))
        if query.release:
            on_the_way -= space.where(query.release)
    else:
        on_the_way = space.where(query.hold) - (target := space.where(query.target))
    missing = everything - space.reaching(target, on_the_way)
    risky = space.reaching(missing, on_the_way) if missing else missing
    if isinstance(query, Always):
        return missing, risky - missing, everything - risky
    return everything - risky, risky - missing, missing


def visited(space: StateSpace, within: StateSet) -> StateSet:
    """Return the states that the chain can visit before it first leaves `within`."""
    return space.reachable(space.initials, within) & within


def before(space: StateSpace, target: StateSet) -> StateSet | None:
    """Return the states visited before `target`, or None if the chain may never get there."""
    states = visited(space, space.everything - target)
    return None if states - space.reaching(target, states) else states


@dataclass(frozen=True, slots=True, eq=False)
class BottomComponents:
    """The bottom components that the initial states reach, and the transient states before them.

    One of two or more states is `separate`, or shares a batch with others, to be listed together.
    """

    transient: StateSet
    recurrent: StateSet
    deadlocks: StateSet
    separate: list[StateSet]
    batches: list[StateSet]

    @property
    def single(self) -> bool:
        """Whether the chain can end up only in `separate[0]`."""
        return len(self.separate) == 1 and not (self.deadlocks or self.batches)


def bottom(space: StateSpace) -> BottomComponents:
    """Find the bottom strongly connected components: the sets that the chain never leaves."""
    seeds, everything = space.bottom_states(), space.everything
    recurrent = space.reachable(seeds, everything)
    if space.initial in seeds and seeds.size == 1 and not space.initials - recurrent:
        nothing = seeds - seeds
        return BottomComponents(nothing, recurrent, nothing, [recurrent], [])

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
    return BottomComponents(reached - recurrent, recurrent, deadlocks, separate, batches)


def components(space: StateSpace, batch: StateSet) -> tuple[Ints, Ints]:
    """List a batch's states, ascending, and number their components from 0."""
    indices = batch.indices()
    return indices, restrict(space.rates, indices)[0].components()
