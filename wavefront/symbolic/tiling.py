"""Cutting the diagrams into blocks and tiles, and into panels and leaves.

The levels fall into three *bands*. A band's *units* are the paths through it: states in the lowest,
tiles in the middle one, blocks in the top one. The units below a node at the band's top form one
*piece* (a tile shape or a block shape), or several if they are too many. The choice among a node's
pieces is one more level, at the bottom of the band above.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wavefront.matrix.layout import Layout, Valuation
from wavefront.matrix.ragged import distinct, distinct_rows, expand, group, starts_of
from wavefront.matrix.tiled import Entries, TiledMatrix
from wavefront.symbolic.cuts import WHOLE, Cuts
from wavefront.symbolic.levels import Level, offsets_of, rows_of
from wavefront.symbolic.relation import BYTES_AN_ENTRY, RelationLevel
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel
from wavefront.util.memory import require_memory


class Tiling:
    """A partition of a diagram's states into blocks and tiles, along which it cuts matrices."""

    def __init__(self, levels: Sequence[Level], cuts: Cuts) -> None:
        self._cuts = cuts
        costs = [_cut_costs(level, depth) for depth, level in enumerate(levels)]
        upper, lower = cuts.block_level, cuts.tile_level
        self._tiles = tiles = _Band(levels[lower:], costs[lower:], np.ones(1, int), cuts.tile_size)
        middle = [*levels[upper:lower], tiles.pieces], [*costs[upper:lower], tiles.costs]
        self._blocks = blocks = _Band(*middle, tiles.sizes, cuts.block_size)
        top = [*levels[:upper], blocks.pieces], [*costs[:upper], blocks.costs]
        self._top = _Band(*top, blocks.sizes, WHOLE)
        self.layout = Layout(self._top.shape, blocks.piece_start, blocks.shape, tiles.sizes)

    def valuation(self, order: Sequence[int]) -> Valuation:
        blocks, slots = (rows_of(band.levels)[:, :-1] for band in (self._top, self._blocks))
        states = rows_of(self._tiles.levels)[:, : len(order) - self._cuts.tile_level]
        return Valuation(self.layout, tuple(order), blocks, slots, states)

    def matrix(self, relation: Sequence[RelationLevel]) -> TiledMatrix:
        upper, lower = self._cuts.block_level, self._cuts.tile_level
        leaves, steps = self._tiles.cut(relation[lower:], by_shapes=False)
        panels, steps = self._blocks.cut([*relation[upper:lower], steps], by_shapes=True)
        parts, steps = self._top.cut([*relation[:upper], steps], by_shapes=False)
        event, entry = expand(parts.start, steps.edges.child)
        scale = steps.edges.scale[event] * parts.scale[entry]
        start = np.array([0, len(entry)])
        blocks = Entries(start, parts.row[entry], parts.column[entry], scale, parts.child[entry])
        leaves = replace(leaves, child=leaves.child[:0].copy())
        return TiledMatrix(self.layout, blocks, panels, leaves)


class _Band:
    """Consecutive levels of a diagram, with the paths through them cut into pieces."""

    def __init__(
        self, levels: Sequence[Level], costs: Sequence[Ints], below: Ints, size: int
    ) -> None:
        """`below` has the states of each shape of unit, and `size` those wanted in a piece."""
        self.levels = levels
        self.offsets, counts = offsets_of(levels)
        self.unit_start = starts_of(counts[0])
        require_memory(BYTES_AN_ENTRY * int(self.unit_start[-1]), "the layout of the states")
        self.shape: Ints
        self.shape, cost = np.arange(levels[0].nodes), np.zeros(levels[0].nodes, np.int64)
        for level, own in zip(levels, costs, strict=True):
            parent, edge = expand(level.start, self.shape)
            cost = np.where(edge == level.start[self.shape][parent], cost[parent], own[edge])
            self.shape = level.child[edge]
        before = starts_of(below[self.shape])
        opens = np.zeros(len(before), np.int64)
        _mark_pieces(self.unit_start, before, cost, size, opens)
        self.piece_start = np.flatnonzero(opens)
        self.sizes = np.diff(before[self.piece_start])
        self.costs = cost[self.piece_start[:-1]]
        self._piece = np.cumsum(opens) - 1
        every = np.arange(len(self.sizes))
        self.pieces = Level(self._piece[self.unit_start], every, every)

    def cut(
        self, relation: Sequence[RelationLevel], by_shapes: bool
    ) -> tuple[Entries, RelationLevel]:
        """Return the matrices between pieces, and the level that refers to them.

        With `by_shapes`, a matrix serves one pair of pieces only.
        """
        reduced: list[Entries] = []
        same: Ints = np.arange(relation[-1].edges.child.max(initial=0) + 1)
        factor = np.ones(len(same))
        for steps, offset in zip(reversed(relation), reversed(self.offsets), strict=True):
            edges = steps.edges
            scale = edges.scale * factor[edges.child]
            edges = Entries(
                edges.start, offset[edges.row], offset[edges.column], scale, same[edges.child]
            )
            entries, same, factor = _shared(edges if scale.all() else edges.kept(scale != 0))
            reduced.append(entries)
        del edges, scale

        # Expand each different matrix once for each pair of nodes that it joins.
        source, target, _ = relation[0]
        live = np.flatnonzero(factor)
        use, first = distinct_rows(same[live], source[live], target[live])
        entries = _expanded(reduced[::-1], same[live[first]])
        del reduced
        row_piece, column_piece, part_start, entries = self._split(
            entries, source[live[first]], target[live[first]]
        )
        tag = row_piece * len(self.sizes) + column_piece if by_shapes else None
        parts, same_part, part_factor = _shared(entries, tag)

        node, part = expand(part_start, use)
        start = starts_of(np.bincount(live[node], minlength=len(source)))
        scale = factor[live[node]] * part_factor[part]
        edges = Entries(start, row_piece[part], column_piece[part], scale, same_part[part])
        return parts, RelationLevel(source, target, edges)

    def _split(
        self, whole: Entries, source: Ints, target: Ints
    ) -> tuple[Ints, Ints, Ints, Entries]:
        """Split matrices between nodes into parts between pieces.

        Return each part's two pieces, where each matrix's parts start, and the parts.
        """
        if len(self.sizes) == self.pieces.nodes:
            return source, target, np.arange(whole.count + 1), whole
        owner = whole.owner
        row = whole.row + self.unit_start[source][owner]
        column = whole.column + self.unit_start[target][owner]
        row_piece, column_piece = self._piece[row], self._piece[column]
        part, first = distinct_rows(owner, row_piece << 32 | column_piece)
        start, order = group(part, len(first))
        row -= self.piece_start[row_piece]
        column -= self.piece_start[column_piece]
        parts = Entries(start, row[order], column[order], whole.scale[order], whole.child[order])
        part_start = starts_of(np.bincount(owner[first], minlength=whole.count))
        return row_piece[first], column_piece[first], part_start, parts


def _cut_costs(level: Level, depth: int) -> Ints:
    """Rank the places before the edges, the best to cut at lowest: high levels and round values.

    Pieces of neighbouring nodes then span the same values, so the identity joins them.
    """
    value = level.value - level.value.min()
    return 64 * depth + 63 - np.bitwise_count((value & -value) - 1).astype(np.int64)


@kernel
def _mark_pieces(start: Ints, before: Ints, cost: Ints, size: int, opens: Ints) -> None:
    """End each piece at the cheapest cut that leaves it between 2/3 and 4/3 of `size`."""
    for node in range(start.size - 1):
        first, end = start[node], start[node + 1]
        opens[first] = opens[end] = 1
        while end - first > 1 and 2 * (before[end] - before[first]) > 3 * size:
            best = at = first + 1
            while at < end and 3 * (before[at] - before[first]) <= 4 * size:
                short = 3 * (before[best] - before[first]) < 2 * size
                nearer = before[at] + before[best] - 2 * before[first] < 2 * size
                if short or cost[at] < cost[best] or (cost[at] == cost[best] and nearer):
                    best = at
                at += 1
            opens[best] = 1
            first = best


def _shared(entries: Entries, tag: Ints | None = None) -> tuple[Entries, Ints, Floats]:
    """Return the different matrices, and each given one's number and factor (0 if it is empty).

    A factor is split off only if all entries have it, which involves no rounding.
    """
    lengths = np.diff(entries.start)
    filled = np.flatnonzero(lengths)
    first = entries.start[filled]
    least, most = (f.reduceat(entries.scale, first) for f in (np.minimum, np.maximum))
    factor, same = np.zeros(entries.count), np.zeros(entries.count, np.int64)
    factor[filled] = np.where((least == most) & np.isfinite(least), least, 1)
    scale = entries.scale / np.repeat(factor, lengths)
    start, place = np.append(first, len(scale)), entries.row << 32 | entries.column
    tag = None if tag is None else tag[filled]
    same[filled], kept = distinct(start, place, scale, entries.child, tag=tag)
    entry = expand(start, kept)[1] if len(kept) < len(filled) else slice(None)
    columns = entries.row[entry], entries.column[entry], scale[entry], entries.child[entry]
    return Entries(starts_of(lengths[filled[kept]]), *columns), same, factor


def _expanded(levels: Sequence[Entries], nodes: Ints) -> Entries:
    """Multiply out the paths from these nodes. Rows and columns add up along a path."""
    if len(levels) == 1 and np.array_equal(nodes, np.arange(levels[0].count)):
        return levels[0]
    counts = np.ones(levels[-1].child.max(initial=0) + 1)
    for level in reversed(levels):
        counts = np.bincount(level.owner, counts[level.child], level.count)
    require_memory(BYTES_AN_ENTRY * counts[nodes].sum(), "the matrix of this model")
    start = starts_of(counts[nodes].astype(np.int64))
    row = column = np.zeros(len(nodes), np.int64)
    scale = np.ones(len(nodes))
    for level in levels:
        parent, edge = expand(level.start, nodes)
        row, column = row[parent] + level.row[edge], column[parent] + level.column[edge]
        scale, nodes = scale[parent] * level.scale[edge], level.child[edge]
    return Entries(start, row, column, scale, nodes)
