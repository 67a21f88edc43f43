"""The coarse corrections of the two cycles. All ranks run them together.

`balance` is the cycle of Horton and Leutenegger, "A Multi-Level Solution Algorithm for Steady-State
Markov Chains". It rescales masses, subtracts nothing, and lumps the chain anew under each iterate.
`Correction` keeps the coarse chains of fixed masses. It is linear and cheap, so GMRES can
accelerate it, and its masses need only be about right within each lump.
"""

from __future__ import annotations

import math

import numpy as np

from wavefront.solvers.multilevel import coarsest
from wavefront.solvers.multilevel.chains import LEVERAGE, Chain, CoarseChain
from wavefront.solvers.multilevel.coarsest import FLOOR, Warnings
from wavefront.solvers.multilevel.graph import IN, OUT
from wavefront.solvers.multilevel.lumping import Lumping
from wavefront.util.arrays import Floats

COARSEST = 120  # states; such a level is eliminated
# Errors compound over the levels. So a level of so many states visits the next twice, if that is at
# most a `_CHEAP` share of it. On a smaller one, the overhead would cost more than the visit gains.
REVISITED, REBALANCED, _CHEAP = 4000, 30_000, 0.4
_SPARED = 0.6  # of a sweep, for a second visit from the first coarse level
_SECOND = 0.4  # of a second correction: resistance can treble one, and two such would cancel
# Rounds of matching. The first coarse level takes most of the time and the memory.
_FIRST_ROUNDS, _ROUNDS = 3, 2
# Passes over a level's transitions. Each step lists them in both directions first.
_LUMPING, _COARSENING = 4, 3


def balance(
    chain: Chain,
    mass: Floats,
    source: Floats,
    lumpings: list[Lumping],
    thorough: bool,
    depth: int = 0,
) -> tuple[Warnings, float]:
    """Rescale the lumps of `mass` towards x Q + source = 0. Also return the transitions passed.

    `lumpings` has those of an earlier cycle, by level, or else it gets new ones. A `thorough`
    cycle visits each large coarse level twice.
    """
    work = _COARSENING * _transitions(chain)
    if depth == len(lumpings):
        lumpings.append(Lumping(chain, mass, _ROUNDS if depth else _FIRST_ROUNDS))
        work += _LUMPING * _transitions(chain)
    lumping = lumpings[depth]
    coarse, total = lumping.coarse_chain(chain, mass)
    new, fed, warnings = total, lumping.restrict(source), Warnings()
    if coarse and _is_coarsest(coarse):
        new, warnings = coarsest.balanced(coarse.rates(), coarse.leak, total, fed)
    elif coarse:
        (new := coarse.vector())[:] = total
        _smooth(coarse, new, fed)
        work += 2 * _transitions(coarse)
        for _ in range(2 if thorough and coarse.size >= REBALANCED else 1):
            warnings, below = balance(coarse, new, fed, lumpings, thorough, depth + 1)
            _smooth(coarse, new, fed)
            work += below + 2 * _transitions(coarse)
            if lumpings[depth + 1].size > _CHEAP * coarse.size:
                break
    factor = np.zeros(len(mass))
    lumping.prolong(np.maximum(new, FLOOR) / total, factor)
    mass *= factor
    return chain.placement.peers.broadcast((warnings, work))


class Correction:
    """The linear correction of a level's residual from all coarser levels.

    With a `start`, the equations are Poisson's, r + Q h = g, and h is 0 at that distribution.
    Without one they are x Q + b = 0.
    """

    setup: float  # the transitions passed in making the levels
    work: float  # and in each correction
    transitions: float  # of the next level

    def __init__(
        self,
        chain: Chain,
        mass: Floats,
        start: Floats | None,
        lumping: Lumping | None = None,
        depth: int = 0,
    ) -> None:
        """Without a `lumping` of this level, the masses decide."""
        self._peers, self._mass = chain.placement.peers, mass
        self._way = IN if start is None else OUT
        leverage = LEVERAGE if depth and self._way == OUT else math.inf
        rounds = _ROUNDS if depth else _FIRST_ROUNDS
        self._lumping = lumping or Lumping(chain, mass, rounds, leverage)
        self._weights = self._lumping.borrow(mass) if self._way == OUT else None
        coarse, self._total = self._lumping.coarse_chain(chain, mass)
        self.transitions = _transitions(coarse) if coarse else 0.0
        start = None if start is None else self._lumping.restrict(start)
        setup, work = (_COARSENING + _LUMPING * (not lumping)) * _transitions(chain), 0.0
        if isinstance(chain, CoarseChain):
            chain.keep(self._way)

        self._coarse, self._below = coarse, None
        if coarse and _is_coarsest(coarse):
            self._inverse = coarsest.Inverse(coarse.rates(), coarse.leak, start)
        elif coarse:
            self._below = Correction(coarse, self._total, start, None, depth + 1)
            self._whole = coarse.placement.total(self._total)
            cheap = self._below.transitions <= _CHEAP * self.transitions
            cheap &= depth > 0 or self._below.work + self.transitions <= _SPARED * _transitions(
                chain
            )
            self._twice = cheap and coarse.size >= REVISITED
            setup += self._below.setup
            work = (1 + self._twice) * self._below.work + (2 + self._twice) * self.transitions
        self._shared = coarse is not None and coarse.placement.peers is self._peers
        # The first rank alone may hold the next level, and all must decide alike by these.
        self.setup, self.work, self.transitions = self._peers.broadcast(
            (setup, work, self.transitions)
        )

    def solve(self, residual: Floats, out: Floats) -> float:
        """Put the correction into `out`, which may be the residual, and return that of g."""
        given = self._lumping.restrict(residual, self._weights)
        if self._way == IN:
            step, gain = self._cycle(given)
            self._lumping.prolong(step / self._total, out)
            out *= self._mass
        else:
            step, gain = self._cycle(given / self._total)
            self._lumping.prolong(step, out)
        return gain if self._shared else self._peers.broadcast(gain)

    def _cycle(self, given: Floats) -> tuple[Floats, float]:
        coarse, way = self._coarse, self._way
        if not coarse:
            return given, 0.0
        if not self._below:
            return (self._inverse.response(given), 0.0) if way == IN else self._inverse.bias(given)
        mean = coarse.placement.total(given * self._total) / self._whole if way == OUT else 0.0
        x, given = coarse.vector(), given - mean
        gain = self._below.solve(given, x)
        coarse.sweep(way, x, given, True, gain)
        if self._twice:
            step = coarse.residual(way, x, given, gain)
            gain += _SECOND * self._below.solve(step, step)
            x += _SECOND * step
        coarse.sweep(way, x, given, False, gain)
        return x, mean + gain


def _is_coarsest(chain: CoarseChain) -> bool:
    return len(chain.placement.size) == 1 and chain.size <= COARSEST


def _transitions(chain: Chain) -> float:
    return float(chain.coupling.entries.sum())


def _smooth(chain: CoarseChain, mass: Floats, source: Floats) -> None:
    for backward in (False, True):
        chain.sweep(IN, mass, source, backward)
    np.maximum(mass, FLOOR, out=mass)
