"""The order of the variables in the diagrams."""

from __future__ import annotations

from functools import cache

import numpy as np

from wavefront.language import walk
from wavefront.language.model import Model, branches
from wavefront.matrix.ragged import starts_of
from wavefront.symbolic.events import alternatives
from wavefront.symbolic.heap import NOTHING
from wavefront.symbolic.levels import Level
from wavefront.symbolic.reachable import Reachable
from wavefront.symbolic.terms import ASSIGN
from wavefront.symbolic.translation import constant

_WIDE = 2048  # values
_SHORTER = 0.8  # the share of the events' spans that another order must get below


def level_order(model: Model) -> list[int]:
    """Keep the order of declaration, unless the model shows that another is better.

    One variable far wider than the first goes first. Below a narrow level, a wide node may be made
    anew for each value that it gains.
    """
    variables = model.scope.variables
    order = _control_first(model) if model.scope.discrete else list(range(len(variables)))
    widths = [variables[k].high - variables[k].low + 1 for k in order]
    if widths and max(widths) > max(_WIDE, 4 * widths[0]):
        order.insert(0, order.pop(widths.index(max(widths))))
    return order


def _control_first(model: Model) -> list[int]:
    """Sort the variables by how many events test them, if that shortens the events' spans.

    A protocol's flags take part in every step, and its data in few. Converters to JANI list the
    flags last, so that each event spans all levels, and no leaf of the matrix is an identity.
    """
    declared = np.arange(len(model.scope.variables))
    tests, touched = np.zeros_like(declared), []
    reads = cache(walk.variables)  # a command's branches share its guard
    for action in model.actions.values():
        for event in alternatives(action):
            parts = list(branches(event))
            tested = reads(*(branch.guard for branch in parts))
            tests[list(tested)] += 1
            values = (value for branch in parts for value in branch.assignments.values())
            if own := tested.union(reads(*values), *(branch.assignments for branch in parts)):
                touched.append(list(own))
    order = np.argsort(-tests, kind="stable")
    before, after = (
        sum(np.ptp(level[own]) + 1 for own in touched) for level in (declared, np.argsort(order))
    )
    return list(map(int, order if after < _SHORTER * before else declared))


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
