"""The order of the variables in the diagrams."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from wavefront.language.model import Variable
from wavefront.matrix.ragged import starts_of
from wavefront.symbolic.heap import NOTHING
from wavefront.symbolic.levels import Level
from wavefront.symbolic.reachable import Reachable
from wavefront.symbolic.terms import ASSIGN
from wavefront.symbolic.translation import constant

_WIDE = 2048  # values


def level_order(variables: Sequence[Variable]) -> list[int]:
    """Keep the order of declaration, except that one variable far wider than the first goes first.

    Below a narrow level, a wide node may be made anew for each value that it gains.
    """
    order = list(range(len(variables)))
    widths = [variable.high - variable.low + 1 for variable in variables]
    if widths and max(widths) > max(_WIDE, 4 * widths[0]):
        order.insert(0, order.pop(widths.index(max(widths))))
    return order


def in_declared_order(states: Reachable) -> list[Level]:
    """Return the reachable set with its levels in the order of declaration.

    A node is the set of states that remain once the earlier variables are chosen. Those are then
    reset, so that equal remainders are one node.
    """
    store, nodes, levels = states.store, [states.root], []
    for index, variable in enumerate(states.model.scope.variables):
        read = states.translator.read(index)
        reset = store.make(ASSIGN, constant(variable.low), states.level[index])
        parts = [store.split(read, node) for node in nodes]
        values = [value for part in parts for value in part]
        rests = [store.forward(rest, NOTHING, reset) for part in parts for rest in part.values()]
        below, child = np.unique(rests, return_inverse=True)
        levels.append(Level(starts_of(np.array(list(map(len, parts)))), np.array(values), child))
        nodes = below.tolist()
    return levels
