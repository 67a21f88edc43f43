"""The flows between lumps of states, for several partitions in one pass over a vector.

The partitions are by block and by each variable. A variable is fixed by the block, the slot or the
place in the tile, so a transition's lumps are known at one level of the matrix, and the levels
below it can be summed first. Nothing is stored for each state.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

import numpy as np

from wavefront.kernels.lumping_tasks import LumpingArrays, LumpingProgram
from wavefront.matrix.field import Field, FieldArrays
from wavefront.matrix.layout import Layout, Valuation
from wavefront.matrix.ragged import add_up, distinct_rows, expand, group, owners, starts_of
from wavefront.matrix.rates import Rates
from wavefront.matrix.tiled import Entries, TiledMatrix
from wavefront.util.arrays import Floats, Ints

_FIGURES = 1 << 21  # blocks times lumps of one variable; past this, neighbouring values are joined
_LUMPS = 64  # but a variable may always have this many
_BLOCKS = 300  # lumps of consecutive blocks, at most; their chain may fill in when it is eliminated


class Level(Enum):
    """What fixes a variable's value: a state's block, its tile, or its place in the tile."""

    BLOCK, SLOT, STATE = range(3)


@dataclass(frozen=True, slots=True, eq=False)
class Partition:
    """A division of the states into lumps, by their block or by one variable's value."""

    variable: int | None  # in the order of declaration; None for the partition by blocks
    level: Level
    lump: Ints  # by block, by slot, or by state of the tile shapes

    @property
    def size(self) -> int:
        return int(self.lump.max()) + 1

    def field(self, layout: Layout, values: Floats) -> Field:
        """Return the field that has these values in the lumps."""
        values = values[self.lump]
        slots = len(layout.tile_shape)
        empty = Field.constant(layout, 0.0).arrays
        if self.level is Level.BLOCK:
            return Field(layout, empty._replace(block_constant=values))
        if self.level is Level.SLOT:
            tiles = values, np.full(slots, -1), empty.values
        else:
            tiles = np.zeros(slots), starts_of(layout.tile_size)[layout.tile_shape], values
        return Field(layout, FieldArrays(empty.block_constant, layout.first_slot, *tiles))


def partitions(layout: Layout, valuation: Valuation | None) -> list[Partition]:
    """Return the partition by blocks, and those by the variables that vary."""
    found = [Partition(None, Level.BLOCK, np.arange(layout.blocks) // -(-layout.blocks // _BLOCKS))]
    if valuation is None:
        return found
    tables = valuation.block_values, valuation.slot_values, valuation.state_values
    variables = iter(valuation.order)
    for level, table in zip(Level, tables, strict=True):
        most = layout.blocks if level is Level.BLOCK else max(_LUMPS, _FIGURES // layout.blocks)
        for column, variable in zip(table.T, variables, strict=False):
            values, lump = np.unique(column, return_inverse=True)
            if len(values) > 1:
                found.append(Partition(variable, level, lump // -(-len(values) // most)))
    return found


class LumpedFlows:
    """The sums of x[i] a[i, j] by the lumps of i and j, without those within one unless `loops`."""

    def __init__(self, matrix: TiledMatrix, parts: list[Partition], loops: bool = False) -> None:
        layout, top, panels, leaves = matrix.layout, matrix.blocks, matrix.panels, matrix.leaves
        self.parts, self._loops = parts, loops
        edge_start, edge = group(top.row, layout.blocks)
        self._edges = top.row[edge], top.column[edge]
        self._edge_figure = np.arange(len(edge)) - edge_start[top.row[edge]]
        self._width = int(np.diff(edge_start).max())
        self._pairs: dict[Partition, tuple[int, Ints, Ints]] = {}

        used, user, edge_panel = np.unique(top.child[edge], True, True)
        owner, link = expand(panels.start, used)
        source, target = (
            layout.first_slot[block[user]][owner] + tile[link]
            for block, tile in zip(self._edges, (panels.row, panels.column), strict=True)
        )
        leaf = panels.child[link]
        sums_start, sums, even = _leaf_sums(leaves)
        length = np.diff(sums_start)[leaf]
        plain = even[leaf] & (length == layout.slot_size[source])

        # A link's *move* is what it does to the slots' variables.
        lumps = [part.lump for part in parts if part.level is Level.SLOT]
        values, _ = distinct_rows(np.zeros_like(layout.tile_shape), *lumps)
        move, first = distinct_rows(values[source], values[target])
        item, figure = self._figures(Level.SLOT, source[first], target[first])
        move_start, order = group(item, len(first))
        move_figure = figure[order]

        # Its *key* is what it does within the tiles: a leaf between two shapes.
        shapes = layout.tile_shape[source], layout.tile_shape[target]
        key, first = distinct_rows(leaf, *shapes)
        which, entry = expand(leaves.start, leaf[first])
        rows, columns = (
            starts_of(layout.tile_size)[shape[first]][which] + state[entry]
            for shape, state in zip(shapes, (leaves.row, leaves.column), strict=True)
        )
        item, figure = self._figures(Level.STATE, rows, columns)
        term_start, order = group(which[item], len(first))
        entry, has_terms = entry[item[order]], np.diff(term_start) > 0

        arrays = (
            *(layout.block_shape, layout.shape_start, layout.slot_size),
            *(edge_start, edge_panel, top.scale[edge], starts_of(np.diff(panels.start)[used])),
            *(panels.row[link], layout.slot_offset[source], length, panels.scale[link]),
            *(sums_start[leaf], plain, move, np.where(has_terms[key], key, -1), sums),
            *(move_start, move_figure, starts_of(length[first] * has_terms), term_start),
            *(leaves.row[entry], figure[order], leaves.scale[entry]),
        )
        self.program = LumpingProgram(LumpingArrays._make(arrays), layout, self._width)

    def flows(self, figures: Floats) -> list[Rates]:
        """Turn the figures of a `SumByLump` task, by block, into the flows of each partition."""
        totals, by_edge = figures.sum(axis=0), figures[self._edges[0], self._edge_figure]
        found = []
        for part in self.parts:
            if part.level is Level.BLOCK:
                source, target = (part.lump[block] for block in self._edges)
                keep = (source != target) | self._loops
                found.append(Rates(part.size, source[keep], target[keep], by_edge[keep]))
            else:
                first, source, target = self._pairs[part]
                found.append(Rates(part.size, source, target, totals[first : first + len(source)]))
        return found

    def sums(self, figures: Floats) -> list[Floats]:
        """Like `flows`, added up by source."""
        return [add_up(flows.row, flows.value, flows.size) for flows in self.flows(figures)]

    def _figures(self, level: Level, source: Ints, target: Ints) -> tuple[Ints, Ints]:
        """Give each pair of lumps a figure. Return pairs of a transition and a figure it feeds."""
        items: list[Ints] = [np.zeros(0, np.int64)]
        figures = items.copy()
        for part in self.parts:
            if part.level is level:
                a, b = part.lump[source], part.lump[target]
                item = np.flatnonzero((a != b) | self._loops)
                figure, first = distinct_rows(a[item], b[item])
                self._pairs[part] = self._width, a[item[first]], b[item[first]]
                items.append(item)
                figures.append(self._width + figure)
                self._width += len(first)
        return np.concatenate(items), np.concatenate(figures)


def _leaf_sums(leaves: Entries) -> tuple[Ints, Floats, np.ndarray]:
    """Return the leaves' row sums, up to the last row, and whether a leaf's are all equal."""
    owner, length = leaves.owner, np.zeros(leaves.count, np.int64)
    np.maximum.at(length, owner, leaves.row + 1)
    start = starts_of(length)
    sums = add_up(start[owner] + leaves.row, leaves.scale, start[-1])
    owner = owners(start)
    return start, sums, np.bincount(owner, sums != sums[start[owner]], leaves.count) == 0
