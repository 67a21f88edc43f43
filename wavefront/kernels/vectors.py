"""The tasks behind the arithmetic of vectors. None of them reads a neighbouring block."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from wavefront.kernels import simd
from wavefront.kernels.simd import WIDTH
from wavefront.kernels.task import Blocks, Question, Task
from wavefront.matrix.field import Field, open_field, tile_of
from wavefront.matrix.layout import Layout
from wavefront.util.arrays import Floats, Int64s, Ints
from wavefront.util.jit import kernel
from wavefront.util.pointers import Addressable, array_at, doubles, opener, shifted

FILL, MULTIPLY, DIVIDE, ADD = range(4)


def view(layout: Layout, x: Blocks, block: int) -> Floats:
    """Return a block's values as a writable array, for use within a task's `run`."""
    return array_at(int(x.address[block]), int(layout.block_size[block]))


@dataclass(slots=True)
class Combine(Task):
    """A linear combination of vectors, into a target that may be one of them."""

    layout: Layout
    target: Blocks
    weights: tuple[float, ...]
    terms: tuple[Blocks, ...]

    @property
    def question(self) -> Question:
        return "combine", self.layout, self.target, self.weights, self.terms

    def run(self, blocks: Ints, figures: Floats) -> None:
        weights = np.array(self.weights, np.float64)
        _combine(tiles_at(self.layout), blocks, self.target.address, weights, _table(self.terms))


@dataclass(slots=True)
class Relate(Task):
    """Divide a change by the magnitude of x plus `least`."""

    layout: Layout
    change: Blocks
    x: Blocks
    least: float

    @property
    def question(self) -> Question:
        return "relate", self.layout, self.change, self.x, self.least

    def run(self, blocks: Ints, figures: Floats) -> None:
        for block in blocks.tolist():
            change = view(self.layout, self.change, block)
            change /= np.abs(view(self.layout, self.x, block)) + self.least


@dataclass(slots=True)
class Fill(Task):
    """Give every state the same value."""

    layout: Layout
    x: Blocks
    value: float

    @property
    def question(self) -> Question:
        return "fill", self.layout, self.x, self.value

    def run(self, blocks: Ints, figures: Floats) -> None:
        Pointwise(self.x, Field.constant(self.layout, self.value), FILL).run(blocks, figures)


@dataclass(slots=True)
class Pointwise(Task):
    """Fill x from a field, add one, or multiply or divide by one, which gives 0 where that is 0."""

    x: Blocks
    field: Field
    operation: int

    @property
    def question(self) -> Question:
        return "pointwise", self.x, self.field, self.operation

    def run(self, blocks: Ints, figures: Floats) -> None:
        tiles = tiles_at(self.field.layout)
        _pointwise(tiles, blocks, self.x.address, self.field.address, self.operation)


@dataclass(slots=True)
class Dots(Task):
    """Report the dot product of x with each of the others."""

    layout: Layout
    x: Blocks
    others: tuple[Blocks, ...]

    @property
    def sums(self) -> int:
        return len(self.others)

    @property
    def question(self) -> Question:
        return "dots", self.layout, self.x, self.others

    def run(self, blocks: Ints, figures: Floats) -> None:
        _dots(tiles_at(self.layout), blocks, self.x.address, _table(self.others), figures)


@dataclass(slots=True)
class WeightedSum(Task):
    """Report the sums of weight * x and of its magnitude. A weight of 0 hides any value."""

    x: Blocks
    weight: Field
    sums: ClassVar[int] = 2

    @property
    def question(self) -> Question:
        return "weigh", self.x, self.weight

    def run(self, blocks: Ints, figures: Floats) -> None:
        _weigh(tiles_at(self.weight.layout), blocks, self.x.address, self.weight.address, figures)


@dataclass(slots=True)
class Extremes(Task):
    """Report the greatest of -x and of x, over the states where the field is not 0."""

    x: Blocks
    where: Field
    maxima: ClassVar[int] = 2

    @property
    def question(self) -> Question:
        return "extremes", self.x, self.where

    def run(self, blocks: Ints, figures: Floats) -> None:
        _extremes(tiles_at(self.where.layout), blocks, self.x.address, self.where.address, figures)


@dataclass(slots=True)
class Exponents(Task):
    """Count the positive entries by their binary exponents, from the `greatest` down.

    The first and the last count also take those beyond them.
    """

    layout: Layout
    x: Blocks
    greatest: int
    count: int

    @property
    def sums(self) -> int:
        return self.count

    @property
    def question(self) -> Question:
        return "exponents", self.layout, self.x, self.greatest, self.count

    def run(self, blocks: Ints, figures: Floats) -> None:
        for row, block in zip(figures, blocks.tolist(), strict=False):
            values = view(self.layout, self.x, block)
            places = np.clip(self.greatest - np.frexp(values[values > 0])[1], 0, self.count - 1)
            row[:] = np.bincount(places, minlength=self.count)


class _TileArrays(NamedTuple):
    """The sizes of a layout's blocks and tiles."""

    size: Int64s  # by block
    first_slot: Int64s  # by block
    tiles: Int64s  # by block
    slot_size: Int64s


open_tiles = opener(_TileArrays)
_TILES: WeakKeyDictionary[Layout, Addressable[_TileArrays]] = WeakKeyDictionary()


def tiles_at(layout: Layout) -> int:
    """Return the address from which `open_tiles` gets the sizes of the blocks and tiles."""
    if (tiles := _TILES.get(layout)) is None:
        arrays = layout.block_size, layout.first_slot, layout.tile_count, layout.slot_size
        tiles = _TILES[layout] = Addressable(_TileArrays._make(arrays))
    return tiles.address


def _table(vectors: tuple[Blocks, ...]) -> Ints:
    return np.array([vector.address for vector in vectors])


@kernel
def _combine(layout: int, blocks: Ints, target: Ints, weights: Floats, terms: Ints) -> None:
    sizes = open_tiles(layout).size
    for k in range(blocks.size):
        block = blocks[k]
        size, result = sizes[block], doubles(target[block])
        for i in range(0, size, WIDTH):
            total = simd.splat(weights[0]) * simd.load_below(doubles(terms[0, block]), i, size)
            for term in range(1, weights.size):
                values = simd.load_below(doubles(terms[term, block]), i, size)
                total = simd.multiply_add(simd.splat(weights[term]), values, total)
            simd.store_below(result, i, size, total)


@kernel
def _pointwise(layout: int, blocks: Ints, address: Ints, field_at: int, operation: int) -> None:
    tiles, field = open_tiles(layout), open_field(field_at)
    for k in range(blocks.size):
        block = blocks[k]
        x = doubles(address[block])
        for tile in range(tiles.tiles[block]):
            size = tiles.slot_size[tiles.first_slot[block] + tile]
            constant, leaf, length = tile_of(field, block, tile, size)
            for i in range(0, size, WIDTH):
                value = simd.splat(constant) + simd.load_below(leaf, i, length)
                if operation == MULTIPLY:
                    value = simd.where(value, simd.load_below(x, i, size) * value)
                elif operation == DIVIDE:
                    value = simd.where(value, simd.load_below(x, i, size) / value)
                elif operation == ADD:
                    value = simd.load_below(x, i, size) + value
                simd.store_below(x, i, size, value)
            x = shifted(x, size)


@kernel
def _dots(layout: int, blocks: Ints, address: Ints, others: Ints, figures: Floats) -> None:
    """Two at a time, which halves the reads of x and overlaps the waits for memory."""
    sizes, last = open_tiles(layout).size, others.shape[0] - 1
    for k in range(blocks.size):
        block = blocks[k]
        size, x = sizes[block], doubles(address[block])
        for j in range(0, last + 1, 2):
            y, z = doubles(others[j, block]), doubles(others[min(j + 1, last), block])
            first = second = simd.splat(0.0)
            for i in range(0, size, WIDTH):
                values = simd.load_below(x, i, size)
                first = simd.multiply_add(values, simd.load_below(y, i, size), first)
                second = simd.multiply_add(values, simd.load_below(z, i, size), second)
            figures[k, min(j + 1, last)] = simd.lane_sum(second)
            figures[k, j] = simd.lane_sum(first)


@kernel
def _weigh(layout: int, blocks: Ints, address: Ints, field_at: int, figures: Floats) -> None:
    tiles, field = open_tiles(layout), open_field(field_at)
    for k in range(blocks.size):
        block = blocks[k]
        x, total, magnitude = doubles(address[block]), simd.splat(0.0), simd.splat(0.0)
        for tile in range(tiles.tiles[block]):
            size = tiles.slot_size[tiles.first_slot[block] + tile]
            constant, leaf, length = tile_of(field, block, tile, size)
            if constant != 0 or length:
                for i in range(0, size, WIDTH):
                    weight = simd.splat(constant) + simd.load_below(leaf, i, length)
                    weight = simd.below(weight, i, size)
                    term = simd.where(weight, weight * simd.load_below(x, i, size))
                    total, magnitude = total + term, magnitude + simd.absolute(term)
            x = shifted(x, size)
        figures[k, 0], figures[k, 1] = simd.lane_sum(total), simd.lane_sum(magnitude)


@kernel
def _extremes(layout: int, blocks: Ints, address: Ints, field_at: int, figures: Floats) -> None:
    tiles, field = open_tiles(layout), open_field(field_at)
    for k in range(blocks.size):
        block = blocks[k]
        x, low, high = doubles(address[block]), np.inf, -np.inf
        for tile in range(tiles.tiles[block]):
            size = tiles.slot_size[tiles.first_slot[block] + tile]
            constant, leaf, length = tile_of(field, block, tile, size)
            for i in range(size):
                if constant + (leaf[i] if length else 0.0) != 0:
                    value = x[i]
                    if value < low or value != value:
                        low = value
                    if value > high or value != value:
                        high = value
            x = shifted(x, size)
        figures[k, 0], figures[k, 1] = -low, high
