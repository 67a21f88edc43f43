"""Finding the one state that `init ... endinit` describes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from wavefront.errors import InputError, Place, TooLargeError
from wavefront.language.evaluate import evaluate
from wavefront.language.expressions import Expression, Operation, Operator, Read
from wavefront.language.model import Model
from wavefront.language.walk import conjuncts, variables
from wavefront.symbolic.heap import TERMINAL, WIDEST
from wavefront.symbolic.store import Store
from wavefront.symbolic.translation import Translator


def initial_values(model: Model) -> Sequence[int]:
    if isinstance(model.initial, tuple):
        return model.initial
    condition, declared = model.initial, model.scope.variables
    place = condition.place if isinstance(condition, Operation) else Place(model.source)
    if not declared:
        return ()

    # The product of the ranges is one node a level. Equations narrow those that are huge.
    store, fixed, box = Store(declared), _equations(condition), TERMINAL
    for index, variable in reversed(list(enumerate(declared))):
        low, high = variable.low, variable.high
        if index in fixed:
            low, high = max(low, int(np.ceil(fixed[index]))), min(high, int(np.floor(fixed[index])))
        if high - low >= WIDEST:
            raise TooLargeError(
                f"{place}: init ... endinit must fix {variable.name} by an equation such as "
                f"{variable.name}=0, since it has more than {WIDEST:,} values"
            )
        box = store.node_of(np.arange(low, high + 1), box) if box and low <= high else 0
    states = store.split(Translator(store, range(len(declared))).term(condition), box).get(1, 0)
    if not states:
        raise InputError("no state satisfies init ... endinit", place)
    if (count := store.size(states)) > 1:
        raise InputError(
            f"init ... endinit gives several initial states ({count:,}); only one is supported",
            place,
        )
    return store.first(states)


def _equations(condition: Expression) -> dict[int, float]:
    """Return the values that conjuncts such as x=3 demand."""
    fixed = {}
    for node in conjuncts(condition):
        if isinstance(node, Operation) and node.operator is Operator.EQUAL:
            for left, right in (node.operands, node.operands[::-1]):
                if isinstance(left, Read) and not variables(right):
                    fixed[left.variable] = float(np.nan_to_num(evaluate(right)))
    return fixed
