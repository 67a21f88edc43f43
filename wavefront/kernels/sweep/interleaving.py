"""Copying up to eight tiles to and from scratch space, where each has a SIMD lane.

There several tiles are *interleaved*: vector i holds state i of each, a tile in each lane. A lone
tile lies as it is. Lanes that stand for no state are 0.
"""

from __future__ import annotations

from wavefront.kernels import simd
from wavefront.kernels.simd import HALF, WIDTH, load, store
from wavefront.matrix.field import open_field, tile_of
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import inlined
from wavefront.util.pointers import address_of, doubles, integers, shifted

FIELD_HEAD = 3 * WIDTH  # what precedes the values in a field's room; see `spread`


@inlined
def read(tiles: Ints, lanes: int, size: int, batch: Floats) -> None:
    """Copy from the tiles at eight addresses. Those past `lanes` must point to zeros."""
    if lanes == 1:
        _copy(doubles(tiles[0]), size, size, batch)
    elif size < HALF:
        for lane in range(WIDTH):
            _set_lane(doubles(tiles[lane]), size, shifted(batch, lane))
    else:
        for lane in range(0, WIDTH, HALF):
            rows, columns, i = _rows(tiles, lane), _columns(batch, lane), 0
            while i < size:
                at = min(i, size - HALF)
                simd.transpose(rows, at, columns, WIDTH * at)
                i += HALF


@inlined
def write(batch: Floats, lanes: int, size: int, tiles: Ints) -> None:
    """Copy to the tiles at eight addresses. Those past `lanes` may be written too."""
    if lanes == 1:
        for i in range(0, size, WIDTH):
            simd.store_below(doubles(tiles[0]), i, size, load(batch, i))
    elif size < HALF:
        for i in range(size):
            for lane in range(lanes):
                doubles(tiles[lane])[i] = batch[WIDTH * i + lane]
    else:
        for lane in range(0, lanes, HALF):
            rows, columns, i = _rows(tiles, lane), _columns(batch, lane), 0
            while i < size:
                at = min(i, size - HALF)
                simd.transpose(columns, WIDTH * at, rows, at)
                i += HALF


@inlined
def forget(room: int) -> None:
    """Mark a field's room as holding no leaves."""
    for lane in range(WIDTH):
        integers(room)[2 * WIDTH + lane] = 0


@inlined
def spread(
    field: int, block: int, numbers: Ints, lanes: int, size: int, zeros: Floats, room: int
) -> bool:
    """Lay out a field for the tiles with these numbers. Return whether it may be other than 0.

    The room holds the lanes' constants, then which leaves it has and how much of each, then those
    leaves. Most stay from one batch to the next. Idle lanes have arbitrary finite values.
    """
    constants, values = doubles(room), shifted(doubles(room), FIELD_HEAD)
    held, length = shifted(integers(room), WIDTH), shifted(integers(room), 2 * WIDTH)
    arrays, some = open_field(field), False
    for lane in range(lanes):
        constant, leaf, stored = tile_of(arrays, block, numbers[lane], size)
        some |= constant != 0 or stored > 0
        constants[lane] = constant
        if lanes == 1:
            for other in range(WIDTH):
                constants[other], length[other] = constant, 0
            _copy(leaf, stored, size, values)
            break
        source = leaf if stored else zeros
        if held[lane] != address_of(source) or length[lane] < size:
            held[lane], length[lane] = address_of(source), size
            _set_lane(source, size, shifted(values, lane))
    return some


@inlined
def _copy(source: Floats, stored: int, size: int, target: Floats) -> None:
    i = 0
    while i < size:
        store(target, i, simd.load_below(source, i, stored))
        i += WIDTH


@inlined
def _set_lane(source: Floats, size: int, lane: Floats) -> None:
    for i in range(size):
        lane[WIDTH * i] = source[i]


@inlined
def _rows(tiles: Ints, k: int) -> tuple[Floats, ...]:
    return doubles(tiles[k]), doubles(tiles[k + 1]), doubles(tiles[k + 2]), doubles(tiles[k + 3])


@inlined
def _columns(batch: Floats, lane: int) -> tuple[Floats, ...]:
    first = shifted(batch, lane)
    return first, shifted(first, WIDTH), shifted(first, 2 * WIDTH), shifted(first, 3 * WIDTH)
