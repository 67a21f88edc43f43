"""The largest entries of a vector, found block by block without gathering it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from wavefront.kernels.task import Blocks, Question
from wavefront.kernels.vectors import Extremes, view
from wavefront.matrix.field import Field
from wavefront.matrix.layout import Layout
from wavefront.parallel.engine import Engine, Vector
from wavefront.util.arrays import Floats, Ints


def most_probable(
    engine: Engine, vector: Vector, count: int, weight: Field | None = None
) -> tuple[Ints, Floats]:
    """Return the indices and values of at most `count` positive entries, the largest first.

    Of equal entries the first comes first. With a `weight`, the entries are multiplied by it.
    """
    layout = engine.layout
    each = max(1, min(count, int(layout.block_size.max())))
    figures = engine.by_block(_Largest(layout, vector, weight, each))
    values = figures[:, :each].ravel()
    indices = (layout.block_start[:-1, None] + figures[:, each:].astype(np.int64)).ravel()
    best = _largest(values, count)
    return indices[best], values[best]


def largest_entry(vector: Vector) -> int:
    """Return its index. This takes a tenth of the time of `most_probable`."""
    engine = vector.engine
    block = int(np.argmax(engine.by_block(Extremes(vector, engine.ones))[:, 1]))
    first, end = engine.layout.block_start[block : block + 2].tolist()
    within = engine.once(lambda: np.argmax(engine.read(vector, range(first, end))), "largest")
    return first + int(within)


@dataclass(frozen=True, slots=True)
class _Largest:
    """Report a block's largest values, padded with zeros, and then their places."""

    layout: Layout
    x: Blocks
    weight: Field | None
    count: int
    maxima: ClassVar[int] = 0

    @property
    def sums(self) -> int:
        return 2 * self.count

    @property
    def question(self) -> Question:
        return "_largest", self.layout, self.x, self.weight, self.count

    def run(self, blocks: Ints, figures: Floats) -> None:
        figures[:] = 0
        for row, block in zip(figures, blocks, strict=False):
            values = view(self.layout, self.x, block)
            if self.weight is not None:
                values = values * self.weight.block(block)
            best = _largest(values, self.count)
            row[: len(best)] = values[best]
            row[self.count : self.count + len(best)] = best


def _largest(values: Floats, count: int) -> Ints:
    places = np.flatnonzero(values > 0)
    if len(places) > count > 0:
        positive = values[places]
        places = places[positive >= np.partition(positive, -count)[-count]]
    return places[np.argsort(-values[places], kind="stable")[:count]]
