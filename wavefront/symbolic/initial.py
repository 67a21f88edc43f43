"""Finding the states that `init ... endinit` describes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wavefront.errors import InputError, Place, TooLargeError
from wavefront.language.expressions import Expression, Operation, Read, Type
from wavefront.language.model import Model, Variable
from wavefront.symbolic.bounds import Bounds, comparisons, narrowed
from wavefront.symbolic.heap import WIDEST
from wavefront.symbolic.store import Store
from wavefront.symbolic.translation import Translator


def initial_states(model: Model, translator: Translator) -> int:
    """Return the set of the initial states, in the translator's store."""
    store, order = translator.store, np.argsort(translator.level).tolist()
    if isinstance(model.initial, tuple):
        return store.set_of(np.array([[model.initial[k] for k in order] or [0]]))
    condition, declared = model.initial, model.scope.variables
    place = condition.place if isinstance(condition, Operation) else Place(model.source)
    if not declared:
        return store.set_of(np.array([[0]]))

    variables = _confined(declared, condition)
    for variable in reversed(variables):
        if variable.high - variable.low >= WIDEST:
            raise TooLargeError(
                f"{place}: init ... endinit leaves {variable.name} more than the limit of "
                f"{WIDEST:,} values to try; fix it by an equation such as {variable.name}=0"
            )
    box = store.box([np.arange(variables[k].low, variables[k].high + 1) for k in order])
    states = store.split(translator.term(condition), box).get(1, 0)
    if not states:
        raise InputError("no state satisfies init ... endinit", place)
    return states


def _confined(variables: Sequence[Variable], condition: Expression) -> list[Variable]:
    """Narrow the ranges by conjuncts such as x=3 and x<N."""
    translator = Translator(Store(variables), range(len(variables)))
    ranges = [Bounds(variable.low, variable.high) for variable in variables]
    for read, relation, other in comparisons(condition):
        if isinstance(read, Read):
            own, whole = ranges[read.variable], other.type is Type.INT
            ranges[read.variable] = narrowed(own, relation, translator.bounds(other), whole)
    return [
        replace(variable, low=math.floor(own.low), high=math.ceil(own.high))
        for variable, own in zip(variables, ranges, strict=True)
    ]
