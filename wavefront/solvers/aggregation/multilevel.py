"""Solving an explicit chain: by elimination if that is cheap, else by one multi-level cycle.

The cycle follows Horton and Leutenegger's idea: sweep, lump strongly coupled states, correct the
lumps' masses from their own chain, and sweep again. Each slow mode is fast on some level.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wavefront.matrix.ragged import add_up
from wavefront.matrix.rates import Rates
from wavefront.solvers.aggregation.chain import ListedChain
from wavefront.solvers.direct import gth
from wavefront.util.arrays import Floats

FLOOR = 1e-280  # a state is lumped with at least this mass, so that no transition is lost
SMALLEST = 300  # a chain of this many states is always eliminated
_THIN = 1e-260  # a lump with less mass owes its shape to the floor
_SPARSE = 5000  # up to this many states, elimination is tried
_WORK = 300  # multiply-adds a transition that elimination may take


class Balance(NamedTuple):
    """The masses that a cycle found, and its signs that they cannot yet be trusted."""

    mass: Floats
    growing: bool  # a local peak of mass, however slight, still has far to grow
    split: bool  # peaks are joined only through masses that underflow


def balance(chain: ListedChain, mass: Floats, source: Floats, visits: int = 2) -> Balance:
    """Improve the masses x of x Q + source = 0. Without a leak, a closed class keeps its total."""
    if order := _cheap_plan(chain):
        return _eliminated(chain, mass, source, order)
    mass, growing, split = mass.copy(), False, False
    chain.smooth(mass, source)
    np.maximum(mass, FLOOR, out=mass)
    lump, total, coarse = chain.coarser(mass)
    found, fed = Balance(total, False, False), add_up(lump, source, coarse.size)
    for _ in range(visits if _SPARSE < coarse.size < chain.size / 2.5 else 1):
        found = balance(coarse, np.maximum(found.mass, FLOOR), fed)
        growing, split = growing or found.growing, split or found.split
    mass = mass / total[lump] * found.mass[lump]
    chain.smooth(mass, source)
    return Balance(mass, growing, split)


def response(chain: ListedChain, mass: Floats, residual: Floats) -> Floats:
    """Return the c that about cancels a residual, in equations weighted by the masses.

    The correction is c times the mass.
    """
    if order := _cheap_plan(chain):
        return _eliminated_response(chain, mass, residual, order)
    lump, total, coarse = chain.coarser(mass)
    c = response(coarse, total, add_up(lump, residual, coarse.size))[lump]
    x = c * mass
    for _ in range(2):
        chain.smooth(x, residual)
    return x / mass


def _cheap_plan(chain: ListedChain) -> gth.Plan | None:
    if chain.size <= SMALLEST:
        return gth.plan(chain.rates())
    if chain.size > _SPARSE:
        return None
    return gth.plan(chain.rates(), _WORK * max(len(chain.rate), 10_000))


def _eliminated(chain: ListedChain, mass: Floats, source: Floats, order: gth.Plan) -> Balance:
    rates = chain.rates()
    part = rates.components()
    if chain.leak.any():
        new = gth.occupation(rates, chain.leak, source, order)
    else:
        new = gth.stationary(rates, order, part) * np.bincount(part, mass)[part]
    peak = chain.peaks(new) & (new > _THIN)
    growing = bool(np.any(peak & (new > 1.5 * mass)))
    split = False
    if (thick := mass > _THIN).any() and not thick.all():
        peak &= thick
        split = len(np.unique(rates.components(thick)[peak])) > len(np.unique(part[peak]))
    return Balance(new, growing, split)


def _eliminated_response(
    chain: ListedChain, mass: Floats, residual: Floats, order: gth.Plan
) -> Floats:
    rates, leak = chain.rates(), chain.leak
    if not leak.any():  # the heaviest state of each class is held at 0
        part, by_mass = rates.components(), np.argsort(-mass, kind="stable")
        held = np.zeros(chain.size, bool)
        held[by_mass[np.unique(part[by_mass], return_index=True)[1]]] = True
        lost, keep = held[rates.column], ~(held[rates.row] | held[rates.column])
        leak = np.where(held, 1.0, np.bincount(rates.row, rates.value * lost, chain.size))
        rates = Rates(chain.size, rates.row[keep], rates.column[keep], rates.value[keep])
        residual = np.where(held, 0.0, residual)
    return gth.occupation(rates, leak, residual, order if chain.leak.any() else None) / mass
