"""Finding one state of each bottom strongly connected component, by few searches."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from wavefront.symbolic.heap import DIFFERENCE, INTERSECTION, NOTHING, UNION
from wavefront.symbolic.levels import Numbering, flatten
from wavefront.symbolic.store import Store

_PIVOTS = 8  # a few components are found sooner one by one


def representatives(store: Store, closed: int) -> int:
    """Return one state of each bottom component in a set that no transition leaves.

    A pivot's descendants are a bottom component if all lead back to it; otherwise one lies among
    those that do not. A scattered pivot halves a long descent.
    """
    found, candidates, draws = NOTHING, closed, np.random.default_rng(0)
    for _ in range(_PIVOTS):
        if not closed:
            return found
        numbering = Numbering(flatten(store, candidates)[0])
        pivot = store.set_of(numbering.rows(draws.integers(store.size(candidates), size=1)))
        ahead = store.forward(pivot, closed)
        candidates = store.combine(DIFFERENCE, ahead, store.backward(pivot, ahead))
        if not candidates:
            found = store.combine(UNION, found, pivot)
            candidates = closed = store.combine(DIFFERENCE, closed, store.backward(ahead, closed))
    return store.combine(UNION, found, _thinned(store, closed)) if closed else found


def _thinned(store: Store, closed: int) -> int:
    """Find the representatives of all components at once, with two searches a bit of the state.

    A candidate is dropped if it reaches another, so each bottom component always keeps one. The
    first round drops those with a 1 that reach one with a 0 in that bit, which leaves one in each
    component. A transient candidate differs from some such state in a bit, and the second round,
    with 0 and 1 exchanged, drops it.
    """
    candidates, halves = closed, list(_halves(store, closed))
    for preferred in (INTERSECTION, DIFFERENCE):
        for half in halves:
            kept = store.combine(preferred, candidates, half)
            if kept and kept != candidates:
                others = store.combine(DIFFERENCE, candidates, store.backward(kept, closed))
                candidates = store.combine(UNION, kept, others)
    return candidates


def _halves(store: Store, states: int) -> Iterator[int]:
    """For each bit of each variable's rank among its values, yield a set in which it is 0."""
    values = [np.unique(level.value) for level in flatten(store, states)[0]]
    for depth, own in enumerate(values):
        for bit in reversed(range((len(own) - 1).bit_length())):
            chosen = own[np.arange(len(own)) >> bit & 1 == 0]
            yield store.box([*values[:depth], chosen, *values[depth + 1 :]])
