"""Choosing where the levels are cut into blocks and tiles, from the model's structure alone."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wavefront.symbolic.levels import Level, offsets_of
from wavefront.symbolic.relation import RelationLevel
from wavefront.util.arrays import Floats

WHOLE = 2**60  # as a size: never split

_LEAST_TILE, _LARGEST_TILE = 128, 512  # states, where a node has to be split
_TILES_A_BLOCK = 32  # enough to fill the lanes; more would only make more links to store
_LEAST_BLOCK, _LARGEST_BLOCK = 1500, 2**28

# A rough model of a sweep, in nanoseconds for each...
_PER_TILE, _PER_LINK = 30.0, 4.0
_PER_RUN_ENTRY, _PER_ENTRY = 0.12, 0.5  # transition in an identity leaf; any other
_PER_STORED = 1.0  # entry that has to be expanded, stored and fetched


class Cuts(NamedTuple):
    """The levels whose nodes become blocks and tiles, and the sizes past which they are split."""

    block_level: int
    block_size: int
    tile_level: int
    tile_size: int


def choose_cuts(
    levels: Sequence[Level],
    relation: Sequence[RelationLevel],
    blocks: int | None,
    last_is_tile: bool,
) -> Cuts:
    """Choose the blocks and tiles that should make a sweep fastest."""
    _, sizes = offsets_of(levels)
    states = int(sizes[0][0])
    block_size = max(2.5 * math.sqrt(states), _LEAST_BLOCK) if blocks is None else states / blocks
    block_size = min(math.ceil(block_size), _LARGEST_BLOCK)
    prefixes: list[np.ndarray] = [np.ones(1)]
    for level in levels[:-1]:
        prefixes.append(np.bincount(level.child, prefixes[-1][level.owner]))

    tile_level, tile_size = len(levels) - 1, WHOLE
    if not last_is_tile:
        largest = min(_LARGEST_TILE, block_size)
        piece = min(max(block_size // _TILES_A_BLOCK, _LEAST_TILE), largest)
        limits = [largest if 2 * s.max() <= 3 * largest else piece for s in sizes]
        tiles = [np.maximum(s / limit, 1) for s, limit in zip(sizes, limits, strict=True)]
        tile_level = int(np.argmin(list(_costs(levels, relation, prefixes, tiles))))
        tile_size = limits[tile_level]
    few = [k for k in range(tile_level + 1) if prefixes[k].sum() <= max(states / block_size, 1)]
    return Cuts(few[-1], block_size, tile_level, tile_size)


def _costs(
    levels: Sequence[Level],
    relation: Sequence[RelationLevel],
    prefixes: Sequence[Floats],
    tiles: Sequence[Floats],
) -> Iterator[float]:
    """Estimate a sweep's time for each level of the tiles, given how many each node would make."""
    entries: list[np.ndarray] = [np.ones(1)]
    identity = [np.ones(1, bool)]
    for level, (source, target, edges) in zip(reversed(levels), reversed(relation), strict=True):
        owner = edges.owner
        plain = (edges.row == edges.column) & (edges.scale == edges.scale[edges.start[owner]])
        plains = np.bincount(owner, plain & identity[-1][edges.child], edges.count)
        identity.append((source == target) & (plains == np.diff(level.start)[source]))
        entries.append(np.bincount(owner, entries[-1][edges.child], edges.count))
    paths: np.ndarray = np.ones(relation[0].edges.count)
    for depth, (source, _, edges) in enumerate(relation):
        count, plain = entries[-1 - depth], identity[-1 - depth]
        pieces = tiles[depth][source]
        links = np.minimum(np.where(plain | (pieces == 1), pieces, 2 * pieces), count)
        each = _PER_LINK * links + np.where(plain, _PER_RUN_ENTRY, _PER_ENTRY) * count
        fixed = _PER_TILE * (prefixes[depth] * tiles[depth]).sum() + _PER_STORED * count.sum()
        yield float(fixed + (paths * each).sum())
        paths = np.bincount(edges.child, paths[edges.owner], len(entries[-2 - depth]))
