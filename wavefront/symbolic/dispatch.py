"""Turning a sum of many cases, each for one value of a variable, into binary search trees.

A generated model has a command `x=k -> ...` for each k. Trying each on each value is quadratic.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

from wavefront.symbolic.store import Store
from wavefront.symbolic.terms import IF, LESS, ZERO
from wavefront.symbolic.translation import Translator, constant

_FEW = 32  # terms, which are quicker tried one by one


def gathered(translator: Translator, terms: Iterable[int]) -> list[int]:
    """Return fewer terms with the same sum."""
    store, terms = translator.store, list(terms)
    if len(terms) <= _FEW:
        return terms
    result, taken = [], defaultdict[tuple[int, float], int](int)
    layers = defaultdict[tuple[int, int], dict[float, int]](dict)  # each has a term for a value
    for term in terms:
        equalities = (translator.equalities.get(factor) for factor in store.leading_factors(term))
        if equality := next(filter(None, equalities), None):
            read, value = equality
            layers[read, taken[equality]][value] = term
            taken[equality] += 1
        elif term != ZERO:
            result.append(term)
    trees = (_tree(store, read, sorted(cases.items())) for (read, _), cases in layers.items())
    return [*result, *trees]


def _tree(store: Store, read: int, cases: Sequence[tuple[float, int]]) -> int:
    if not (half := len(cases) // 2):
        return cases[0][1]
    below = store.make(LESS, read, constant(cases[half][0]))
    return store.make(IF, below, _tree(store, read, cases[:half]), _tree(store, read, cases[half:]))
