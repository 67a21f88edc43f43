"""Bounds on a rare event that ask for a small residual only where the chain often is.

The range of r + Q h must be narrow beside the gain g in every state, even where h is 1 / g times
larger than in the likely ones. But for any concave f, the drift Q f(h) is at most about f'(h) g,
and far below 0 where h is large and steep. A small multiple of it has the mean 0 like any drift,
and outweighs the residual there. So f(h) serves as a Lyapunov function.
"""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from wavefront.kernels import simd
from wavefront.kernels.drift import TINY, Drift
from wavefront.kernels.simd import WIDTH, splat
from wavefront.kernels.task import Blocks, Question, Task
from wavefront.kernels.vectors import open_tiles, tiles_at, view
from wavefront.matrix.field import Field, open_field, tile_of
from wavefront.matrix.layout import Layout
from wavefront.measures.bounds.interval import EPSILON, ZERO, Interval
from wavefront.measures.bounds.region import Region
from wavefront.parallel.engine import Vector
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel
from wavefront.util.pointers import doubles, raw

RARE = 1e4  # a gain that is not so many times below the reward's spread gains nothing here
_RANGE = 1e20  # of h, over which f'' is -1 / |h|; so f' is between 1 and 2 log of this
_LEAST, _STEP = 1 / 512, 4  # multiples that are tried: this share of the tolerance, and on from it


class Narrowed(NamedTuple):
    """A further offset, the range of the rate, and the slack that the drift leaves at most."""

    offset: Interval
    rate: Interval
    slack: float


_UNKNOWN = Narrowed(ZERO, Interval(), math.inf)


class Lyapunov(AbstractContextManager["Lyapunov"]):
    """The sum of the biases so far, and the bounds that follow from it. The sum is not trusted."""

    def __init__(self, region: Region) -> None:
        self._region, self._engine = region, region.analysis.engine
        self._bias: Vector | None = None

    def __exit__(self, *exception: object) -> None:
        if self._bias:
            self._bias.free()

    def add(self, h: Vector) -> None:
        if self._bias:
            self._bias.combine((1.0, self._bias), (1.0, h))
        else:
            self._bias = h.copy()

    def bounds(self, centre: Vector, slack: Vector, tol: float) -> Narrowed:
        """Bound the reward that has this centre and this slack."""
        engine, region = self._engine, self._region
        largest = max(map(abs, self._bias.extremes())) if self._bias else 0.0
        if not (self._bias and _RANGE * TINY < largest < 1e300):
            return _UNKNOWN
        factors = tuple(tol * _LEAST * _STEP**k for k in range(WIDTH))
        with engine.allocate() as u, engine.vector() as drift:
            engine.each(_Concave(u.layout, u, self._bias, largest / _RANGE))
            if (start := region.at_start(u)).low > 0:  # the offset would take what the rate gains
                return _UNKNOWN
            engine.product(Drift(region.analysis.outflow, u, drift, drift))
            ends = engine.each(_Ranges(region.indicator, centre, slack, drift, factors))
        if not np.isfinite(ends).all():
            return _UNKNOWN
        below, above, spread = ends.reshape(3, WIDTH)
        best = int(np.argmin(below + above))
        lost = start * Interval.around(factors[best])
        rate = Interval(*sorted((-below[best], above[best])))  # an earlier offset may cross them
        return Narrowed(Interval.around(0, absolute=max(lost.high, 0)), rate, float(spread[0]))


@dataclass(frozen=True, eq=False)
class _Concave(Task):
    """Make the target f(x), where f(0) = 0 and f'' = -1 / (|x| + least)."""

    layout: Layout
    target: Blocks
    x: Blocks
    least: float

    @property
    def question(self) -> Question:
        return "concave", self.target, self.x, self.least

    def run(self, blocks: Ints, figures: Floats) -> None:
        for block in blocks.tolist():
            x, target = (view(self.layout, each, block) for each in (self.x, self.target))
            size = np.abs(x)
            bend = (size + self.least) * np.log(1 + size / self.least) - size
            target[:] = (1 + math.log(_RANGE)) * x - bend


@dataclass(frozen=True, eq=False)
class _Ranges(Task):
    """With s = slack + factor * drift, report the greatest s - centre, s + centre and s.

    Each is rounded up, and has a figure for every factor. The last are infinite after an overflow.
    """

    where: Field
    centre: Blocks
    slack: Blocks
    drift: Blocks
    factors: tuple[float, ...]
    maxima: ClassVar[int] = 3 * WIDTH

    @property
    def question(self) -> Question:
        return "ranges", self.where, self.centre, self.slack, self.drift, self.factors

    def run(self, blocks: Ints, figures: Floats) -> None:
        table = np.array([each.address for each in (self.centre, self.slack, self.drift)])
        fields = tiles_at(self.where.layout), self.where.address
        _ranges(*fields, blocks, table, np.array(self.factors), figures)


@kernel
def _ranges(
    layout: int, field_at: int, blocks: Ints, table: Ints, multiples: Floats, figures: Floats
) -> None:
    tiles, field, factors = open_tiles(layout), open_field(field_at), simd.load(raw(multiples), 0)
    for k in range(blocks.size):
        block = blocks[k]
        centre, slack = doubles(table[0, block]), doubles(table[1, block])
        drift, top, broken = doubles(table[2, block]), 0, False
        below = above = most = splat(-np.inf)
        for tile in range(tiles.tiles[block]):
            size = tiles.slot_size[tiles.first_slot[block] + tile]
            constant, leaf, length = tile_of(field, block, tile, size)
            for i in range(top, top + size):
                if constant + (leaf[i - top] if length else 0.0) != 0:
                    term, rest = factors * splat(drift[i]), abs(centre[i]) + abs(slack[i])
                    rounding = splat(4 * EPSILON) * (simd.absolute(term) + splat(rest))
                    spread = term + splat(slack[i]) + (rounding + splat(TINY))
                    below = simd.larger(spread - splat(centre[i]), below)
                    above = simd.larger(spread + splat(centre[i]), above)
                    most = simd.larger(spread, most)
                    broken |= not rest + abs(drift[i]) < 1e300
            top += size
        simd.store(raw(figures), 3 * k * WIDTH, below)
        simd.store(raw(figures), (3 * k + 1) * WIDTH, above)
        simd.store(raw(figures), (3 * k + 2) * WIDTH, splat(np.inf) if broken else most)
