"""Cutting a sparse matrix along a layout into panels and leaves; equal leaves are stored once."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from wavefront.matrix.layout import Layout
from wavefront.matrix.ragged import mixed, owners, starts_of
from wavefront.matrix.tiled import Entries, TiledMatrix
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel
from wavefront.util.spill import spilled

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def layout_of(tile_start: Ints, block_start: Ints) -> Layout:
    """Return the layout with these cuts. Each block and each tile is a shape of its own."""
    shape_start = np.searchsorted(tile_start, block_start)
    blocks, tiles = len(block_start) - 1, len(tile_start) - 1
    return Layout(np.arange(blocks), shape_start, np.arange(tiles), np.diff(tile_start))


def pattern_of(matrix: csr_array) -> tuple[Ints, Ints]:
    """Return where each row starts and each entry's column, in the types that kernels take."""
    return matrix.indptr.astype(np.int64, copy=False), matrix.indices.astype(np.int32, copy=False)


def tiled(matrix: csr_array, layout: Layout) -> TiledMatrix:
    """Cut a matrix without zeros along a layout from `layout_of`."""
    tile_start = starts_of(layout.tile_size)
    tiles, room = len(layout.tile_size), matrix.nnz + 1
    tile_of = np.repeat(np.arange(tiles, dtype=np.int32), layout.tile_size)
    start, column = pattern_of(matrix)
    # There is room for the worst case; pages that are never written cost nothing.
    links, link_scale = np.empty((3, room), np.int32), np.empty(room)
    places, leaf_scale = np.empty((2, room), np.int32), np.empty(room)
    leaf_start = np.zeros(room, np.int64)
    known = np.full(1 << min(room.bit_length(), 20), -1, np.int64)
    widest = int(np.diff(start[tile_start]).max())
    link_count, leaf_count = _gather_leaves(
        *(start, column, matrix.data, tile_start, tile_of),
        *(links, link_scale, leaf_start, places, leaf_scale),
        *(known, np.zeros((2, tiles), np.int64), np.empty((2, widest), np.int32), np.empty(widest)),
    )
    used = leaf_start[leaf_count]
    parts: tuple[Any, ...]
    parts = (leaf_start[: leaf_count + 1], places[0, :used], places[1, :used], leaf_scale[:used])
    leaves = Entries(*map(spilled, (*parts, np.empty(0, np.int32))))

    source, target, leaf = links[:, :link_count]
    block_of = owners(layout.shape_start)
    within = (np.arange(tiles) - layout.shape_start[block_of]).astype(np.int32)
    pair = block_of[source] * layout.blocks + block_of[target]
    order = np.argsort(pair, kind="stable")
    pairs, first = np.unique(pair[order], return_index=True)
    ends = (within[source[order]], within[target[order]])
    parts = np.append(first, link_count), *ends, link_scale[order], leaf[order]
    panels = Entries(*map(spilled, parts))
    row, target_block = np.divmod(pairs, layout.blocks)
    count = len(pairs)
    blocks = Entries(np.array([0, count]), row, target_block, np.ones(count), np.arange(count))
    return TiledMatrix(layout, blocks, panels, leaves)


@kernel
def _gather_leaves(
    start: Ints,
    column: Ints,
    value: Floats,
    tile_start: Ints,
    tile_of: Ints,
    links: Ints,
    link_scale: Floats,
    leaf_start: Ints,
    places: Ints,
    leaf_scale: Floats,
    known: Ints,
    scratch: Ints,
    sorted_places: Ints,
    sorted_value: Floats,
) -> tuple[int, int]:
    """Fill `links` (source tile, target tile, leaf) and the leaves; return how many of each.

    `known` maps a hash to the last leaf that had it, so sharing is likely, not certain. A leaf
    whose entries are all equal is stored as ones, and scaled by its link.
    """
    cursor, targets = scratch[0], scratch[1]
    bits = sorted_value.view(np.int64)
    link_count = leaf_count = 0
    for tile in range(len(tile_start) - 1):
        top, bottom = tile_start[tile], tile_start[tile + 1]
        met = 0
        for k in range(start[top], start[bottom]):
            target = tile_of[column[k]]
            if cursor[target] == 0:
                targets[met] = target
                met += 1
            cursor[target] += 1
        end = 0
        for m in range(met):
            size = cursor[targets[m]]
            cursor[targets[m]] = end
            end += size
        for i in range(top, bottom):
            for k in range(start[i], start[i + 1]):
                target = tile_of[column[k]]
                at = cursor[target]
                cursor[target] = at + 1
                sorted_places[0, at] = i - top
                sorted_places[1, at] = column[k] - tile_start[target]
                sorted_value[at] = value[k]

        end = 0
        for m in range(met):
            first, end = end, cursor[targets[m]]
            cursor[targets[m]] = 0
            scale = sorted_value[first]
            for k in range(first, end):
                if sorted_value[k] != scale:
                    scale = 1.0
                    break
            digest = 0
            for k in range(first, end):
                sorted_value[k] /= scale
                place = (np.int64(sorted_places[0, k]) << 32) + sorted_places[1, k]
                digest = mixed(digest ^ mixed(bits[k]) ^ place)
            bucket = mixed(digest) & (len(known) - 1)
            leaf = known[bucket]
            same = leaf >= 0 and leaf_start[leaf + 1] - leaf_start[leaf] == end - first
            k = first
            while same and k < end:
                at = leaf_start[leaf] + k - first
                same = (
                    places[0, at] == sorted_places[0, k]
                    and places[1, at] == sorted_places[1, k]
                    and leaf_scale[at] == sorted_value[k]
                )
                k += 1
            if not same:
                leaf = known[bucket] = leaf_count
                for k in range(first, end):
                    at = leaf_start[leaf] + k - first
                    places[0, at] = sorted_places[0, k]
                    places[1, at] = sorted_places[1, k]
                    leaf_scale[at] = sorted_value[k]
                leaf_count += 1
                leaf_start[leaf_count] = leaf_start[leaf] + end - first
            links[0, link_count] = tile
            links[1, link_count] = targets[m]
            links[2, link_count] = leaf
            link_scale[link_count] = scale
            link_count += 1
    return link_count, leaf_count
