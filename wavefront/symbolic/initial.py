"""Finding the one state that `init ... endinit` describes."""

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
from wavefront.symbolic.sets import MOST_STATES
from wavefront.symbolic.store import Store
from wavefront.symbolic.translation import Translator


def initial_values(model: Model) -> Sequence[int]:
    """Return the variables' values in the initial state, of which there must be exactly one."""
    if isinstance(model.initial, tuple):
        return model.initial
    condition, declared = model.initial, model.scope.variables
    place = condition.place if isinstance(condition, Operation) else Place(model.source)
    if not declared:
        return ()

    variables = _confined(declared, condition)
    store = Store(variables)
    for variable in reversed(variables):
        if variable.high - variable.low >= WIDEST:
            raise TooLargeError(
                f"{place}: init ... endinit leaves {variable.name} more than the limit of "
                f"{WIDEST:,} values to try; fix it by an equation such as {variable.name}=0"
            )
    box = store.box([np.arange(each.low, each.high + 1) for each in variables])
    states = store.split(Translator(store, range(len(declared))).term(condition), box).get(1, 0)
    if not states:
        raise InputError("no state satisfies init ... endinit", place)
    if (count := store.size(states)) > 1:
        words = f"{count:,}" if count < MOST_STATES else f"over {MOST_STATES:.1e}"
        cause = f"init ... endinit gives several initial states ({words}); only one is supported"
        raise InputError(cause, place)
    return store.first(states)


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
