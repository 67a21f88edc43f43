"""Answers for small chains in exact fractions. A chain is a square array of rates by source."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction

import networkx as nx
import numpy as np

from wavefront.util.arrays import Floats

Fractions = list[Fraction]


def generator(rates: Floats) -> list[Fractions]:
    """Return the generator. The given diagonal is ignored."""
    rows = [[Fraction(float(rate)) for rate in row] for row in rates]
    for i, row in enumerate(rows):
        row[i] -= sum(row)
    return rows


def solve_linear(matrix: Sequence[Sequence[Fraction]], given: Sequence[Fraction]) -> Fractions:
    """Return x with matrix x = given, for a regular matrix."""
    rows = [[*row, value] for row, value in zip(matrix, given, strict=True)]
    size = len(rows)
    for k in range(size):
        pivot = next(i for i in range(k, size) if rows[i][k])
        rows[k], rows[pivot] = rows[pivot], rows[k]
        for row in rows[k + 1 :]:
            if row[k]:
                factor = row[k] / rows[k][k]
                for j in range(k, size + 1):
                    if rows[k][j]:
                        row[j] -= factor * rows[k][j]
    x = [Fraction(0)] * size
    for k in reversed(range(size)):
        x[k] = (rows[k][size] - dot(rows[k][k + 1 : size], x[k + 1 :])) / rows[k][k]
    return x


def dot(a: Iterable[Fraction | float], b: Iterable[Fraction | float]) -> Fraction:
    pairs = ((_fraction(u), _fraction(v)) for u, v in zip(a, b, strict=True) if u and v)
    return sum((u * v for u, v in pairs), Fraction(0))


def bottom_components(rates: Floats) -> list[list[int]]:
    """Return the closed classes, deadlocks included."""
    return sorted(sorted(part) for part in nx.attracting_components(_graph(rates)))


def occupation(rates: Floats, states: Sequence[int], source: Sequence[float]) -> Fractions:
    """Return the mean time in each state before the transient `states` are left."""
    q = generator(rates)
    matrix = [[-q[i][j] for i in states] for j in states]
    x = solve_linear(matrix, [_fraction(source[j]) for j in states])
    return _spread(len(q), states, x)


def expectation(rates: Floats, states: Sequence[int], reward: Sequence[float]) -> Fractions:
    """Return the mean reward from each state until the transient `states` are left."""
    q = generator(rates)
    matrix = [[-q[i][j] for j in states] for i in states]
    x = solve_linear(matrix, [_fraction(reward[i]) for i in states])
    return _spread(len(q), states, x)


def stationary(rates: Floats, states: Sequence[int] | None = None) -> Fractions:
    """Return the stationary distribution on a closed class; by default, the whole chain is one."""
    first, *others = range(len(rates)) if states is None else states
    x = occupation(rates, others, rates[first])
    x[first] = Fraction(1)
    total = sum(x)
    return [value / total for value in x]


def long_run(rates: Floats, initial: int = 0) -> Fractions:
    """Return the limiting distribution from the initial state, for any chain."""
    size, components = len(rates), bottom_components(rates)
    transient = sorted(set(range(size)).difference(*components))
    start = np.arange(size) == initial
    time = occupation(rates, transient, start)
    x = [Fraction(0)] * size
    for component in components:
        weight = sum(int(start[j]) + dot(time, rates[:, j]) for j in component)
        x = [a + weight * b for a, b in zip(x, stationary(rates, component), strict=True)]
    return x


def reach_probability(
    rates: Floats, target: Iterable[int], hold: Iterable[int] | None = None
) -> Fractions:
    """Return each state's probability of reaching `target` by way of states in `hold`."""
    goal, size = set(target), len(rates)
    way = (set(range(size)) if hold is None else set(hold)) - goal
    graph = _graph(rates * np.isin(np.arange(size), list(way))[:, None])
    maybe = sorted(set().union(*(nx.ancestors(graph, state) for state in goal)))
    into = [sum(_fraction(rates[i, j]) for j in goal) for i in range(size)]
    x = expectation(rates, maybe, into)
    return [Fraction(1) if i in goal else value for i, value in enumerate(x)]


def reward_until(
    rates: Floats, target: Iterable[int], reward: Sequence[float], initial: int = 0
) -> Fraction | float:
    """Return the mean reward until `target`; infinity if the chain may never get there."""
    goal = set(target)
    sure = [i for i, p in enumerate(reach_probability(rates, goal)) if p == 1]
    if initial not in sure:
        return float("inf")
    return expectation(rates, [i for i in sure if i not in goal], reward)[initial]


def _fraction(value: Fraction | float) -> Fraction:
    return value if isinstance(value, Fraction) else Fraction(float(value))


def _graph(rates: Floats) -> nx.DiGraph:
    return nx.from_numpy_array(
        (rates > 0) & ~np.eye(len(rates), dtype=bool), create_using=nx.DiGraph
    )


def _spread(size: int, states: Sequence[int], values: Fractions) -> Fractions:
    x = [Fraction(0)] * size
    for state, value in zip(states, values, strict=True):
        x[state] = value
    return x
