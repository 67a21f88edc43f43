"""A model's reachable states in one order of the variables, checked for faults."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from wavefront.errors import Place, TooLargeError
from wavefront.language.expressions import Expression
from wavefront.language.model import Model, Variable, branches
from wavefront.symbolic.dispatch import gathered
from wavefront.symbolic.events import Events
from wavefront.symbolic.faults import LARGEST_RATE, Witness
from wavefront.symbolic.heap import NOTHING, WIDEST
from wavefront.symbolic.initial import initial_states
from wavefront.symbolic.pumping import overflowing_variable
from wavefront.symbolic.saturation import ANYWHERE
from wavefront.symbolic.sets import FAILED, MOST_STATES
from wavefront.symbolic.store import Store, too_wide
from wavefront.symbolic.terms import AT_MOST, ERROR, IF, NONZERO, ONE, ZERO
from wavefront.symbolic.translation import Translator, constant

_PLACEHOLDER = Variable("", 0, 0)  # the one level of a model without variables
_REACHES = (8, 16, 20, 25, 32)  # from the initial values, in the searches before the full one
_FEW_STATES = 2**32  # too few to be worth such a search


class Reachable:
    """A model's reachable states, as a decision diagram.

    `order` has the variable of each level, by its index in the order of declaration.
    `admit` may refuse a number of states. It sees lower bounds first, if they are quick to find.
    """

    def __init__(self, model: Model, order: Sequence[int], admit: Callable[[int], None]) -> None:
        self.model, self.order = model, order
        self.level: list[int] = np.argsort(order).tolist()
        self.store = store = Store([model.scope.variables[k] for k in order] or [_PLACEHOLDER])
        self.translator = Translator(store, self.level)
        self.start = initial_states(model, self.translator)
        first = store.first(self.start)
        if name := overflowing_variable(model, [first[level] for level in self.level], WIDEST):
            raise too_wide(name)
        self.events = Events(model, self.translator)
        terms = self.events.all_transitions()
        store.set_events(gathered(self.translator, map(self.events.support, self.events.all)))
        self._admit_nearby(admit)
        self.root = store.forward(self.start, ANYWHERE)

        # A fault hides the transitions behind it, so every state found is truly reachable.
        for branch in (branch for event in self.events.all for branch in branches(event)):
            if self.translator.bounds(branch.guard).fallible:
                self.satisfying(branch.guard, self.root)
        if store.faulty or any(term != ZERO and store.top(term) < 0 for term in terms):
            self.check_events(None)
        admit(self._count(self.root))

    def check_events(self, by: str | None) -> None:
        """Raise InputError if a transition, or its derivative by a constant, is in error."""
        make = self.store.make
        for event in self.events.all:
            total = self.events.total(event, by)
            if by is None:
                total = make(IF, make(AT_MOST, total, constant(LARGEST_RATE)), ONE, ERROR)
            if witness := self.failure(total):
                witness.blame_event(event, by)

    def failure(self, weight: int) -> Witness | None:
        """Return a state in which a rate or reward is in error, if there is one."""
        failed = self.store.split(self.store.make(NONZERO, weight), self.root).get(FAILED)
        return self.witness(failed) if failed else None

    def without(self, weights: Sequence[int]) -> int:
        """Return the states in which all these rates are 0."""
        states = self.root
        for weight in gathered(self.translator, weights):
            states = self.store.split(self.store.make(NONZERO, weight), states).get(0, NOTHING)
        return states

    def satisfying(
        self, condition: Expression, states: int, labels: dict[str, bool] | None = None
    ) -> int:
        translator = Translator(self.store, self.level, labels) if labels else self.translator
        parts = self.store.split(translator.term(condition), states)
        if FAILED in parts:
            witness = self.witness(parts[FAILED])
            witness.value(condition, labels)
            raise witness.error("the condition has no value", Place(self.model.source))
        return parts.get(1, NOTHING)

    def _admit_nearby(self, admit: Callable[[int], None]) -> None:
        """Count the states that are reached while all variables stay near their initial values."""
        store, found = self.store, self.start
        levels = list(zip(store.variables, store.first(self.start), strict=True))
        widest = max(each.high - each.low for each in store.variables)
        for reach in (each for each in _REACHES if 2 * each < widest):
            sides = [
                np.arange(max(each.low, value - reach), min(each.high, value + reach) + 1)
                for each, value in levels
            ]
            if math.prod(map(len, sides)) <= _FEW_STATES:
                continue
            before, found = found, store.forward(self.start, store.box(sides))
            if found == before:
                return
            count = self._count(found)
            try:
                admit(count)
            except TooLargeError as error:
                cause = f"the model has at least {count:,} states, where counting stopped"
                raise TooLargeError(f"{cause}: {error}") from None

    def _count(self, states: int) -> int:
        if (count := self.store.size(states)) == MOST_STATES:
            raise TooLargeError(f"the model has over {MOST_STATES:.1e} states, which is the limit")
        return count

    def witness(self, node: int) -> Witness:
        values = self.store.first(node)
        return Witness(self.model.scope, [values[level] for level in self.level])
