"""A real function of the state, such as the exit rates, a reward or the indicator of a set.

A state's value is its block's constant, plus its tile's constant, plus its entry in a leaf. Blocks
share panels of tile constants, and tiles share leaves, so nothing is stored for each state.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wavefront.matrix.layout import Layout
from wavefront.matrix.ragged import add_up, distinct, distinct_rows, expand, group, starts_of
from wavefront.matrix.tiled import Entries, TiledMatrix
from wavefront.util.arrays import Floats, Int64s, Ints
from wavefront.util.jit import inlined
from wavefront.util.pointers import Addressable, opener, shifted

_NONE = np.zeros(0, np.int64)
_AT_ONCE = 1 << 16  # terms that are listed at a time, which bounds the temporary memory


class FieldArrays(NamedTuple):
    """A field's values on three levels, which add up: by block, by tile and by state."""

    block_constant: Floats
    block_panel: Int64s  # where the block's tiles start in the next two arrays; -1 for nowhere
    tile_constant: Floats
    tile_leaf: Int64s  # where the tile's states start in `values`; -1 for nowhere
    values: Floats


open_field = opener(FieldArrays)


@inlined
def tile_of(field: FieldArrays, block: int, tile: int, size: int) -> tuple[float, Floats, int]:
    """Return a tile's constant, its leaf, and the leaf's length: `size`, or 0 if there is none."""
    constant, leaf = field.block_constant[block], -1
    panel = field.block_panel[block]
    if panel >= 0:
        constant += field.tile_constant[panel + tile]
        leaf = field.tile_leaf[panel + tile]
    return constant, shifted(field.values, leaf), size if leaf >= 0 else 0


class Field(Addressable[FieldArrays]):
    """A real function of the state, stored with its equal parts shared."""

    identifying = "block_constant block_panel tile_constant tile_leaf values"

    def __init__(self, layout: Layout, arrays: FieldArrays) -> None:
        super().__init__(arrays)
        self.layout = layout

    @staticmethod
    def constant(layout: Layout, value: float) -> Field:
        blocks = np.full(layout.blocks, value), np.full(layout.blocks, -1)
        return Field(layout, FieldArrays(*blocks, np.zeros(0), _NONE, np.zeros(0)))

    @staticmethod
    def from_array(layout: Layout, values: Floats) -> Field:
        """Return the field with these values, by state index."""
        values = np.asarray(values, np.float64)
        block, slot = layout.tiles(np.arange(layout.blocks))
        start = starts_of(layout.slot_size[slot])
        least = np.minimum.reduceat(values, start[:-1])
        flat = least == np.maximum.reduceat(values, start[:-1])
        leaf, first = distinct(start, values)
        first = first[~flat[first]]
        leaf_start = np.full(len(flat), -1)
        leaf_start[leaf[first]] = starts_of(np.diff(start)[first])[:-1]
        panel_start = starts_of(np.bincount(block))[:-1]
        leaves = values[expand(start, first)[1]]
        arrays = np.zeros(layout.blocks), panel_start, np.where(flat, least, 0), leaf_start[leaf]
        return Field(layout, FieldArrays(*arrays, leaves))

    @staticmethod
    def from_entries(layout: Layout, indices: Ints, values: Floats | float) -> Field:
        """Return the field with these values at a few states, and 0 at the others."""
        indices = np.asarray(indices, np.int64)
        scale = np.broadcast_to(np.asarray(values, np.float64), indices.shape)
        block, slot, state = layout.locate(indices)
        tile = slot - layout.first_slot[block]
        each, ones = np.arange(len(indices) + 1), np.ones(len(indices))
        blocks = Entries(each[[0, -1]], block, block, ones, each[:-1])
        panels = Entries(each, tile, tile, ones, each[:-1])
        return row_sums(
            TiledMatrix(layout, blocks, panels, Entries(each, state, state, scale, _NONE))
        )

    def at(self, indices: Ints) -> Floats:
        block, slot, state = self.layout.locate(np.asarray(indices, np.int64))
        values, leaf = self.tiles(block, slot)
        values[leaf >= 0] += self.arrays.values[(leaf + state)[leaf >= 0]]
        return values

    def block(self, block: int) -> Floats:
        """Return the values of a block's states."""
        blocks, slots = self.layout.tiles(np.array([block]))
        constant, leaf = self.tiles(blocks, slots)
        size = self.layout.slot_size[slots]
        values = np.repeat(constant, size)
        if (leaf >= 0).any():
            stored = np.repeat(leaf >= 0, size)
            entry = np.repeat(leaf - self.layout.slot_offset[slots], size) + np.arange(len(values))
            values[stored] += self.arrays.values[entry[stored]]
        return values

    def to_numpy(self) -> Floats:
        return np.concatenate([self.block(block) for block in range(self.layout.blocks)])

    def extremes(self) -> tuple[float, float]:
        """Return the least and the greatest value."""
        arrays, layout = self.arrays, self.layout
        _, blocks = distinct_rows(arrays.block_constant, arrays.block_panel)
        constant, leaf = self.tiles(*layout.tiles(blocks))
        low, high = constant.copy(), constant
        if (stored := leaf >= 0).any():
            starts = np.unique(arrays.tile_leaf[arrays.tile_leaf >= 0])
            which = np.searchsorted(starts, leaf[stored])
            low[stored] += np.minimum.reduceat(arrays.values, starts)[which]
            high[stored] += np.maximum.reduceat(arrays.values, starts)[which]
        return float(low.min()), float(high.max())

    def __add__(self, other: Field) -> Field:
        return row_sums(self.diagonal() + other.diagonal())

    def __mul__(self, other: Field | float) -> Field:
        if isinstance(other, Field):
            return product(self.diagonal(), other)
        a = self.arrays
        return self._with(a.block_constant * other, a.tile_constant * other, a.values * other)

    def majorant(self) -> Field:
        """Return a field that is at least this one's absolute value."""
        a = self.arrays
        return self._with(abs(a.block_constant), abs(a.tile_constant), abs(a.values))

    def diagonal(self) -> TiledMatrix:
        """Return the diagonal matrix of the values."""
        layout, arrays = self.layout, self.arrays
        every = np.arange(layout.blocks)
        shapes, tile_shapes = len(layout.shape_start) - 1, len(layout.tile_size)

        # The first leaves and panels are the identities of each shape.
        paneled = np.flatnonzero(arrays.block_panel >= 0)
        _, first, panel = np.unique(arrays.block_panel[paneled], True, True)
        owner, slot = expand(layout.shape_start, layout.block_shape[paneled[first]])
        tile = slot - layout.first_slot[paneled[first]][owner]
        place = arrays.block_panel[paneled[first]][owner] + tile
        stored = arrays.tile_leaf[place] >= 0
        leaf_start, user, leaf = np.unique(arrays.tile_leaf[place][stored], True, True)

        sizes = np.concatenate([layout.tile_size, layout.slot_size[slot[stored][user]]])
        start = starts_of(sizes)
        state = np.arange(start[-1]) - np.repeat(start[:-1], sizes)
        entry = np.repeat(leaf_start, sizes[tile_shapes:]) + state[start[tile_shapes] :]
        scale = np.concatenate([np.ones(start[tile_shapes]), arrays.values[entry]])
        leaves = Entries(start, state, state, scale, _NONE)

        shape, every_slot = expand(layout.shape_start, np.arange(shapes))
        panels = _diagonals(
            shapes + len(first),
            (shape, every_slot - layout.shape_start[shape], 1.0, layout.tile_shape),
            (shapes + owner, tile, arrays.tile_constant[place], layout.tile_shape[slot]),
            (shapes + owner[stored], tile[stored], 1.0, tile_shapes + leaf),
        )
        blocks = _diagonals(
            1,
            (0 * every, every, arrays.block_constant, layout.block_shape),
            (0 * paneled, paneled, 1.0, shapes + panel),
        )
        return TiledMatrix(layout, blocks, panels, leaves.kept(scale != 0))

    def tiles(self, block: Ints, slot: Ints) -> tuple[Floats, Ints]:
        """Return each tile's constant, and where its leaf starts (-1 if it has none)."""
        arrays, layout = self.arrays, self.layout
        constant, leaf = arrays.block_constant[block], np.full(len(block), -1)
        panel = arrays.block_panel[block]
        place = (panel + slot - layout.first_slot[block])[panel >= 0]
        constant[panel >= 0] += arrays.tile_constant[place]
        leaf[panel >= 0] = arrays.tile_leaf[place]
        return constant, leaf

    def _with(self, blocks: Floats, tiles: Floats, states: Floats) -> Field:
        """Return the field of this structure with other values on its three levels."""
        arrays = self.arrays._replace(block_constant=blocks, tile_constant=tiles, values=states)
        return Field(self.layout, arrays)


def _diagonals(count: int, *parts: tuple[Ints, Ints, Floats | float, Ints]) -> Entries:
    """Return diagonal matrices from parts that list matrix, row, scale and child."""
    owner, row, child = (np.concatenate([part[k] for part in parts]) for k in (0, 1, 3))
    scale = np.concatenate([np.broadcast_to(part[2], len(part[0])) for part in parts])
    start, order = group(owner, count)
    entries = Entries(start, row[order], row[order], scale[order], child[order])
    return entries.kept(entries.scale != 0)


def product(matrix: TiledMatrix, field: Field) -> Field:
    """Return the matrix times the field as a column vector."""
    return row_sums(matrix @ field.diagonal())


def row_sums(matrix: TiledMatrix) -> Field:
    """Return the sum of each row of a matrix, as a function of the state."""
    layout, blocks, panels, leaves = matrix.layout, matrix.blocks, matrix.panels, matrix.leaves

    # Each leaf's sums. Those that are even over a tile become constants.
    sums_start, sums_row, sums = _leaf_sums(leaves)
    length = _reduce(np.maximum, sums_row, sums_start) + 1
    leaf_value, leaf_even = _evenness(sums, sums_start)
    leaf_even &= length == np.diff(sums_start)
    same, first = distinct(sums_start, sums_row, sums)
    leaf_same = first[same]

    # Likewise for each panel that is used.
    used, user, panel = np.unique(blocks.child, return_index=True, return_inverse=True)
    shape = layout.block_shape[blocks.row[user]]
    owner, link = expand(panels.start, used)
    tile, leaf, scale = panels.row[link], panels.child[link], panels.scale[link]
    size = layout.slot_size[layout.shape_start[shape][owner] + tile]
    even = leaf_even[leaf] & (length[leaf] == size)
    any_even = np.bincount(owner[even], minlength=len(used)) > 0
    tiles_start = starts_of(np.diff(layout.shape_start)[shape] * any_even)
    weights = (scale * leaf_value[leaf])[even]
    constants = add_up((tiles_start[owner] + tile)[even], weights, tiles_start[-1])
    uneven = Entries(
        starts_of(np.bincount(owner, minlength=len(used))), tile, tile, scale, leaf_same[leaf]
    )
    uneven = uneven.kept(~even)
    panel_value, panel_even = _evenness(constants, tiles_start)
    panel_even &= np.diff(uneven.start) == 0

    # Blocks with the same list of uneven panels share their sum.
    flat = panel_even[panel]
    weights = np.where(flat, blocks.scale * panel_value[panel], 0)
    block_constant = add_up(blocks.row, weights, layout.blocks)
    start, order = group(blocks.row[~flat], layout.blocks)
    panel, scale = panel[~flat][order], blocks.scale[~flat][order]
    number, first = distinct(start, panel, scale)
    tiles = layout.tile_count[first] * (np.diff(start)[first] > 0)
    panel_start = starts_of(tiles)
    owner, term = expand(start, first)
    which, place = expand(tiles_start, panel[term])
    target = (panel_start[owner] - tiles_start[panel[term]])[which] + place
    tile_constant = add_up(target, scale[term][which] * constants[place], panel_start[-1])

    # And tiles with the same list of uneven leaves share theirs.
    which, link = expand(uneven.start, panel[term])
    start, order = group(panel_start[owner][which] + uneven.row[link], panel_start[-1])
    leaf, scale = uneven.child[link][order], (scale[term][which] * uneven.scale[link])[order]
    size = layout.slot_size[layout.tiles(first[tiles > 0])[1]] * (np.diff(start) > 0)
    tile_number, first = distinct(start, leaf, scale, tag=size)
    leaf_start = starts_of(size[first])
    values = np.zeros(leaf_start[-1])
    work = np.diff(starts_of(np.diff(sums_start)[leaf])[start])[first]
    cuts = np.flatnonzero(np.diff(starts_of(work)[:-1] // _AT_ONCE, prepend=-1))
    for low, high in pairwise([*cuts, len(first)]):
        owner, term = expand(start, first[low:high])
        which, place = expand(sums_start, leaf[term])
        target = (leaf_start[low + owner] - leaf_start[low])[which] + sums_row[place]
        part = values[leaf_start[low] : leaf_start[high]]
        part[:] = add_up(target, scale[term][which] * sums[place], len(part))

    block_panel = np.where(tiles[number] > 0, panel_start[number], -1)
    tile_leaf = np.where(size > 0, leaf_start[tile_number], -1)
    return Field(layout, FieldArrays(block_constant, block_panel, tile_constant, tile_leaf, values))


def _leaf_sums(leaves: Entries) -> tuple[Ints, Ints, Floats]:
    """List rows and their sums by leaf. A leaf with fewer entries than rows is left as it is."""
    count, owner = np.diff(leaves.start), leaves.owner
    rows = _reduce(np.maximum, leaves.row, leaves.start) + 1
    start = starts_of(np.minimum(rows, count))
    within = np.arange(len(owner)) - leaves.start[owner]
    place = start[owner] + np.where((rows <= count)[owner], leaves.row, within)
    row = np.zeros(start[-1], np.int64)
    row[place] = leaves.row
    return start, row, add_up(place, leaves.scale, start[-1])


def _reduce(function: np.ufunc, items: Ints | Floats, start: Ints) -> np.ndarray:
    """Reduce each list; an empty one gives 0."""
    filled = np.diff(start) > 0
    result = np.zeros(len(filled), items.dtype)
    result[filled] = function.reduceat(items, start[:-1][filled])
    return result


def _evenness(items: Floats, start: Ints) -> tuple[Floats, np.ndarray]:
    """Return each list's least item, and whether all its items are equal."""
    least = _reduce(np.minimum, items, start)
    return least, least == _reduce(np.maximum, items, start)
