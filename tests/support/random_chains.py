"""Seeded random chains of the kinds that fool iterative methods, as square arrays of rates.

Rates have short mantissas, which keeps exact arithmetic quick. State 0 is the initial state.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from wavefront.explicit.space import from_scipy
from wavefront.util.arrays import Floats


def plain(random: Generator, size: int) -> Floats:
    """A ring in random order, with a few more transitions."""
    edges = random.random((size, size)) < 1.5 / size
    ring = random.permutation(size)
    edges[ring, np.roll(ring, 1)] = True
    return edges * _mantissas(random, size)


def stiff(random: Generator, size: int) -> Floats:
    """Rates over twelve orders of magnitude."""
    return plain(random, size) * 2.0 ** random.integers(-20, 21, (size, size))


def periodic(random: Generator, size: int) -> Floats:
    """Every transition leads from one group of states to the next."""
    period = int(random.choice([p for p in range(2, size + 1) if size % p == 0]))
    ring = random.permutation(size)
    phase = np.argsort(ring) % period
    edges = ((phase[:, None] + 1) % period == phase) & (random.random((size, size)) < 0.3)
    edges[ring, np.roll(ring, -1)] = True
    return edges * _mantissas(random, size)


def nearly_decomposable(random: Generator, size: int) -> Floats:
    """Groups of states, joined in a ring by rates of 1e-4 to 1e-14."""
    groups = np.array_split(random.permutation(size), random.integers(2, max(3, size // 3)))
    rates, coupling = np.zeros((size, size)), 2.0 ** -random.integers(14, 43)
    for group, following in zip(groups, [*groups[1:], groups[0]], strict=True):
        rates[np.ix_(group, group)] = plain(random, len(group))
        weak = coupling * random.integers(1, 16) / 8
        rates[random.choice(group), random.choice(following)] = weak
    return rates


def bistable(random: Generator, size: int) -> Floats:
    """A line that drifts away from a point near its middle, with no small rate."""
    top = int(random.integers(size // 3, 2 * size // 3 + 1))
    drift = 2.0 ** np.ceil(random.integers(40, 100) / size)
    level = np.arange(size - 1)
    up, down = np.where(level < top, 1, drift), np.where(level < top, drift, 1)
    return (np.diag(up, 1) + np.diag(down, -1)) * random.integers(6, 11, (size, size)) / 8


def reducible(random: Generator, size: int) -> Floats:
    """Transient states that lead to closed classes of several kinds, and to a deadlock."""
    transient, *classes = np.array_split(np.arange(size - 1), random.integers(2, 5))
    rates = np.zeros((size, size))
    for group in (transient, *classes):
        kind = (plain, stiff)[random.integers(2)]
        rates[np.ix_(group, group)] = kind(random, len(group))
    for group in (*classes, [size - 1]):
        rates[random.choice(transient), random.choice(group)] = 2.0 ** random.integers(-12, 3)
    return rates


KINDS: dict[str, Callable[[Generator, int], Floats]] = {
    kind.__name__: kind
    for kind in (plain, stiff, periodic, nearly_decomposable, bistable, reducible)
}
IRREDUCIBLE = tuple(name for name in KINDS if name != "reducible")


def random_chain(kind: str, seed: int, size: int | None = None) -> Floats:
    """Return a chain with a zero diagonal; of 6 to 24 states, unless `size` (at least 6) says."""
    random = np.random.default_rng([list(KINDS).index(kind), seed])
    rates = KINDS[kind](random, size or int(random.integers(6, 25)))
    np.fill_diagonal(rates, 0)
    return rates


def _mantissas(random: Generator, size: int) -> Floats:
    return random.integers(1, 16, (size, size)) / 4


def marked(rates, goal):
    """Return the chain with the label "goal" on these states, and a reward of 1 in them."""
    marks = np.isin(np.arange(len(rates)), goal)
    return from_scipy(rates, labels={"goal": marks}, rewards={"r": 1.0 * marks}, blocks=2)
