"""Leaving out the states that the chain will hardly ever visit, as in finite state projection.

A dependable system keeps to the few states in which little has failed. A rough solve finds those,
and they are listed as a smaller chain. That solve need not be right: the chance of leaving the
listed states is bounded afterwards, and widens the value's range.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from wavefront.errors import TooLargeError
from wavefront.kernels.vectors import Exponents
from wavefront.matrix.field import Field
from wavefront.matrix.space import StateSpace, transitions_from
from wavefront.measures.analysis import Analysis, Subchain
from wavefront.measures.transient.krylov.effort import Effort
from wavefront.measures.transient.krylov.entries import drop_signs
from wavefront.measures.transient.krylov.importance import RewardBounder
from wavefront.measures.transient.krylov.resolvent import Norm, Resolvent
from wavefront.measures.transient.problem import Curve, starting
from wavefront.parallel.engine import Engine, Vector
from wavefront.util.arrays import Ints
from wavefront.util.memory import require_memory

PILOT_VECTORS, LOSS_VECTORS = 16, 32  # of the whole chain; of the listed one
MOST_KEPT = 0.15  # of the states; a listed one takes up to three times as long to sweep
_MOST_LISTED = 3e7  # transitions
_LISTED_BYTES = 80  # a transition, at the peak
_DISCOUNT = 2  # times the horizon
_FIRST_ROUNDS, _ROUGH = 3, 0.1  # of plain sweeps; the share of the mass that may be misplaced
_OWN_VECTORS = 6
_CLASSES = 400  # of the states, by the binary exponent of their visits
_GREATEST = 40  # the exponent of the first


class Pruned(NamedTuple):
    """A curve on some states alone, which is too low by what the paths that leave them add."""

    curve: Curve
    leaving: Field  # the rate into the other states
    outside: float  # the chance to start in those

    def lost(self, effort: Effort) -> float:
        """Bound the chance to be in a state that was left out, at any time until the last."""
        chain, start, horizon = self.curve.chain, self.curve.start, self.curve.times[-1]
        assert start
        if not self.leaving.extremes()[1]:
            return self.outside
        with start.engine.vector(self.leaving) as rate, start.engine.allocate() as g:
            bounder = RewardBounder(chain, horizon, start.dot, effort)
            growth = bounder.bound(rate, g, _DISCOUNT / horizon).growth
            return self.outside + start.dot(g) * math.exp(growth * horizon)


@contextmanager
def pruned(curve: Curve, indices: Ints) -> Iterator[Pruned]:
    """Yield the curve on the states with these ascending indices, on an engine of its own."""
    from wavefront.explicit.part import PartSpace

    chain, engine = curve.chain, curve.chain.analysis.engine
    with starting(chain, curve.start) as x:
        masses = x.get(indices)
        x.set(indices, 0.0)
        outside = x.norm1()
    part = PartSpace(chain.analysis.space, indices, chain.indicator)
    with Engine(engine.job, part.rates, engine.distribution) as own:
        within = Subchain(Analysis(cast(StateSpace, part), own), part.listed)
        start, values = own.vector(part.field(masses)), part.field(curve.values.at(indices))
        yield Pruned(
            replace(curve, chain=within, start=start, values=values), part.leaving, outside
        )


def likely_states(curve: Curve, tol: float, least: float, effort: Effort) -> Ints | None:
    """List the states that a value needs to this tolerance, unless they are too many.

    The value is `least`, or if that is 0 a guess at the earliest of the curve.
    """
    analysis = curve.chain.analysis

    def fits() -> bool:
        with suppress(TooLargeError):
            analysis.engine.require(PILOT_VECTORS)
            listed = min(MOST_KEPT * analysis.space.transitions, _MOST_LISTED)
            require_memory(_LISTED_BYTES * listed, "listing the likely states")
            return True
        return False

    if not analysis.engine.once(fits, "room for pruning"):
        return None
    with starting(curve.chain, curve.start) as x:
        return _likely(curve, x, tol, least, effort)


def _likely(curve: Curve, x: Vector, tol: float, least: float, effort: Effort) -> Ints | None:
    """Rank the states by their mean visits while the chain is killed slowly."""
    chain, engine, first, last = curve.chain, x.engine, curve.times[0], curve.times[-1]
    space, rate = chain.analysis.space, _DISCOUNT / last
    most = min(MOST_KEPT * space.layout.states, _MOST_LISTED / transitions_from(space, 1))
    if not (mass := x.norm1()):
        return None
    with (
        engine.vector(chain.indicator * (rate / mass)) as weights,
        engine.vector() as stays,
        Resolvent(Norm(chain, True, weights), rate, effort) as resolvent,
    ):
        for _ in range(_FIRST_ROUNDS):
            resolvent.smooth(x, stays)
        missing = resolvent.residual(x, stays)[0]
        scale = 1 / max(1 - missing, 1e-9)  # plain sweeps find the shape long before the mass
        while True:
            with stays.copy() as visits:
                drop_signs(visits, chain)
                guess = visits.dot(curve.values) * (1 if curve.cumulative else rate) * scale
                guess *= (first / last) ** (1 + curve.cumulative)
                share = (least or guess) / curve.most_at(last)
                visits.multiply((chain.analysis.exit_rates + engine.ones * rate) * scale)
                # Until the solve is done, the value may yet be as large as any.
                allowed = tol * (min(share, mass) if missing <= _ROUGH else mass)
                threshold, count = _threshold(visits, allowed)
                if count > most:
                    return None
                if missing <= _ROUGH:
                    return engine.above(visits, threshold) if count else None
            missing, scale = resolvent.improve(x, stays, _ROUGH / 2, _OWN_VECTORS)[0], 1.0


def _threshold(visits: Vector, allowed: float) -> tuple[float, float]:
    """Return a size below which the entries add up to at most so much, and how many exceed it."""
    counts = visits.engine.each(Exponents(visits.layout, visits, _GREATEST, _CLASSES))
    edges = 2.0 ** (_GREATEST - np.arange(_CLASSES))
    kept = np.count_nonzero(np.cumsum((counts * edges)[::-1]) > allowed)
    return (float(edges[kept]) if kept < _CLASSES else 0.0), float(counts[:kept].sum())
