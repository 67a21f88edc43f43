"""What the graph alone decides: certain and impossible outcomes, and where the chain ends up."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wavefront.arrays import Ints
from wavefront.language.queries import Always, Until
from wavefront.matrix.space import StateSet, StateSpace

_SEPARATE = 16  # this many components are kept as sets, whatever their size
_LISTED = 2000  # further ones of at most this many states are listed, to be solved together


class Outcomes(NamedTuple):
    """The states from which an event has probability 1, something between, and 0."""

    yes: StateSet
    maybe: StateSet
    no: StateSet

    def negated(self) -> Outcomes:
        return Outcomes(self.no, self.maybe, self.yes)


def until_sets(space: StateSpace, hold: StateSet, target: StateSet) -> Outcomes:
    on_the_way = hold - target
    no = space.everything - space.reaching(target, on_the_way)
    risky = space.reaching(no, on_the_way) if no else no
    return Outcomes(space.everything - risky, risky - no, no)


def always_sets(space: StateSpace, condition: StateSet) -> Outcomes:
    return until_sets(space, space.everything, space.everything - condition).negated()


def outcomes(space: StateSpace, query: Until | Always) -> Outcomes:
    """Return the sets of a query, ignoring its bounds on time."""
    if isinstance(query, Always):
        return always_sets(space, space.where(query.condition))
    return until_sets(space, space.where(query.hold), space.where(query.target))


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

    The bottom components of two or more states are `separate` and `listed` together.
    """

    transient: StateSet
    recurrent: StateSet
    deadlocks: StateSet
    separate: list[StateSet]
    listed: list[Ints]

    def components(self, space: StateSpace) -> Iterator[StateSet]:
        yield from self.separate
        yield from map(space.among, self.listed)


def bottom(space: StateSpace) -> Bottom:
    nothing = space.everything - space.everything
    recurrent = nothing
    separate: list[StateSet] = []
    listed: list[Ints] = []
    for component in space.bottom_components():
        if space.initial in component:
            return Bottom(nothing, component, nothing, [component], [])
        if len(separate) < _SEPARATE or component.size > _LISTED:
            separate.append(component)
            recurrent |= component
        else:
            listed.append(component.indices())
    if listed:
        recurrent |= space.among(np.concatenate(listed))
    reached = visited(space, space.everything)
    deadlocks = reached & space.absorbing
    recurrent |= deadlocks
    return Bottom(reached - recurrent, recurrent, deadlocks, separate, listed)
