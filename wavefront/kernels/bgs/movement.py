"""Measuring how much a step has changed a vector, from the values before and after it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wavefront.kernels.sweep.tasks import Step
from wavefront.kernels.task import Blocks, Question
from wavefront.kernels.vectors import open_tiles, tiles_at
from wavefront.matrix.field import Field, open_field, tile_of
from wavefront.util.arrays import Floats, Int64s, Ints
from wavefront.util.jit import helper, kernel
from wavefront.util.pointers import doubles, shifted


@dataclass(frozen=True, eq=False)
class VectorChange(Step):
    """The task that measures the change from `previous` to `x`, and copies `x` there.

    Report a row of `Figures`, and after it the largest ``diagonal |delta|``.
    """

    x: Blocks
    previous: Blocks
    diagonal: Field
    weights: tuple[Field, ...] = ()
    maxima = 2

    @property
    def question(self) -> Question:
        return "movement", self.x, self.previous, self.diagonal, self.weights

    def run(self, blocks: Ints, figures: Floats) -> None:
        layout, fields = self.diagonal.layout, field_table(self.diagonal, self.weights)
        _compare(tiles_at(layout), blocks, self.x.address, self.previous.address, fields, figures)


def field_table(diagonal: Field, weights: tuple[Field, ...]) -> Int64s:
    """Return the addresses of the diagonal and the weights, as `replace_tile` takes them."""
    return np.array([field.address for field in (diagonal, *weights)], np.int64)


@helper
def replace_tile(
    fields: Ints, block: int, tile: int, size: int, old: Floats, new: Floats, row: Floats
) -> float:
    """Overwrite `old` by `new`, add to a row of `Figures`; return the largest change of flow."""
    weights = fields.size - 1
    for k in range(weights):
        constant, leaf, length = tile_of(open_field(fields[k + 1]), block, tile, size)
        dot = change = 0.0
        for i in range(size if constant != 0 or length else 0):
            weight = constant + leaf[i] if length else constant
            dot += weight * new[i]
            change += abs(weight * (new[i] - old[i]))
        row[3 + k] += dot
        row[3 + weights + k] += change

    constant, leaf, length = tile_of(open_field(fields[0]), block, tile, size)
    total = change = flow = largest = 0.0
    relative = row[3 + 2 * weights]
    for i in range(size):
        magnitude, delta = abs(new[i]), abs(new[i] - old[i])
        moved = delta * (constant + leaf[i] if length else constant)
        total, change, flow = total + magnitude, change + delta, flow + moved
        if moved > largest:
            largest = moved
        if delta > relative * magnitude:
            relative = delta / magnitude
        old[i] = new[i]
    row[0] += total
    row[1] += change
    row[2] += flow
    row[3 + 2 * weights] = relative
    return largest


@kernel
def _compare(
    layout: int, blocks: Ints, x: Ints, previous: Ints, fields: Ints, figures: Floats
) -> None:
    tiles = open_tiles(layout)
    for k in range(blocks.size):
        block, row, largest = blocks[k], figures[k], 0.0
        new, old = doubles(x[block]), doubles(previous[block])
        for i in range(row.size):
            row[i] = 0.0
        for tile in range(tiles.tiles[block]):
            size = tiles.slot_size[tiles.first_slot[block] + tile]
            moved = replace_tile(fields, block, tile, size, old, new, row)
            if moved > largest:
                largest = moved
            new, old = shifted(new, size), shifted(old, size)
        row[row.size - 1] = largest
