"""A part of a chain as a plain list of transitions, for elimination."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavefront.arrays import Floats, Ints
from wavefront.matrix.ragged import starts_of
from wavefront.matrix.tiled import Entries, TiledMatrix

Numbers = NDArray[Any]  # real, or complex with a scaled derivative as the imaginary part


@dataclass(frozen=True, slots=True, eq=False)
class Rates:
    """A square matrix as coordinates. A row is a source. Entries in one position add up, and
    those on the diagonal are ignored."""

    size: int
    row: Ints
    column: Ints
    value: Numbers

    @classmethod
    def from_dense(cls, matrix: Numbers) -> Rates:
        row, column = np.nonzero(matrix)
        return cls(len(matrix), row, column, matrix[row, column])


def restrict(matrix: TiledMatrix, indices: Ints) -> tuple[Rates, Floats]:
    """Return the rates among these states (ascending), and each one's rate to all others."""
    row, target, value = rows_of(matrix, indices)
    column = find(indices, target)
    inside = column >= 0
    leak = sums(row[~inside], value[~inside], len(indices))
    return Rates(len(indices), row[inside], column[inside], value[inside]), leak


def rows_of(matrix: TiledMatrix, indices: Ints) -> tuple[Ints, Ints, Floats]:
    """List the entries in these states' rows: the place in `indices`, the column, the value."""
    layout, blocks, panels, leaves = matrix.layout, matrix.blocks, matrix.panels, matrix.leaves
    block, slot, position = layout.locate(indices)
    tile = slot - layout.shape_start[layout.block_shape[block]]
    row, edge = _select(blocks, np.zeros(len(indices), np.int64), block)
    owner, link = _select(panels, blocks.child[edge], tile[row])
    row, edge = row[owner], edge[owner]
    target = blocks.column[edge]
    target_slot = layout.shape_start[layout.block_shape[target]] + panels.column[link]
    first = layout.block_start[target] + layout.slot_offset[target_slot]
    scale = blocks.scale[edge] * panels.scale[link]
    owner, entry = _select(leaves, panels.child[link], position[row])
    return row[owner], first[owner] + leaves.column[entry], scale[owner] * leaves.scale[entry]


def find(indices: Ints, wanted: Ints) -> Ints:
    """Return the place of each wanted state in the ascending `indices`, or -1."""
    place = np.searchsorted(indices, wanted)
    return np.where(np.append(indices, -1)[place] == wanted, place, -1)


def sums(group: Ints, values: Numbers, groups: int) -> Numbers:
    """Add up the values by group."""
    total = np.zeros(groups, np.result_type(values, np.float64))
    np.add.at(total, group, values)
    return total


def _select(level: Entries, matrices: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """For every entry in the given row of the given matrix, return the pair's place and its own."""
    used = np.zeros(len(level.start) - 1, bool)
    used[matrices] = True
    lengths = np.diff(level.start)
    entry = np.flatnonzero(np.repeat(used, lengths))
    key = np.repeat(np.flatnonzero(used) << 31, lengths[used]) + level.row[entry]
    order = np.argsort(key, kind="stable")
    key, wanted = key[order], (matrices.astype(np.int64) << 31) + rows
    first = np.searchsorted(key, wanted)
    count = np.searchsorted(key, wanted, side="right") - first
    owner = np.repeat(np.arange(len(wanted)), count)
    return owner, entry[order[np.arange(len(owner)) + (first - starts_of(count)[:-1])[owner]]]
