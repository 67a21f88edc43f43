"""A tiled matrix, laid out for compiled sweeps and products. A row pulls from its columns.

Each block runs a *program*: its tiles in batches, and for each tile a flat list of *terms*, the
scaled leaves by which it pulls from other tiles. A term names its source by the number of an *edge*
of the block, 0 being the block itself, so blocks with like neighbourhoods share one program.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wavefront.kernels.batches import batched
from wavefront.kernels.cores import Cores
from wavefront.kernels.leaves import Leaves, runs
from wavefront.kernels.simd import WIDTH
from wavefront.matrix.ragged import distinct, expand, gathered, group, owners, starts_of
from wavefront.matrix.tiled import Entries, TiledMatrix
from wavefront.util.arrays import Floats, Int32s, Int64s, Ints
from wavefront.util.jit import inlined
from wavefront.util.pointers import Addressable, opener


class ProgramArrays(NamedTuple):
    """For each block, the order of its tiles and the submatrices by which each reads others."""

    block_program: Int64s
    edge_start: Int64s  # by block; these are its edges from number 1 on
    edge_block: Int32s
    edge_scale: Floats
    program_start: Int64s  # its batches
    batch_core: Int32s
    batch_start: Int64s  # its tiles
    tile_number: Int32s  # within the block
    tile_offset: Int32s
    tile_runs: Int32s  # so many of its terms, the first, are plain runs and need no leaf
    tile_merged: Int32s  # a leaf that stands for all its terms from itself, sorted by row; or -1
    term_start: Int64s
    term_edge: Int32s
    term_offset: Int32s  # within the source block
    term_leaf: Int32s
    term_scale: Floats


open_programs = opener(ProgramArrays)


@inlined
def source_of(programs: ProgramArrays, block: int, term: int) -> tuple[int, float]:
    """Return the block that a term of this block's program pulls from, and the term's scale."""
    other, scale = block, programs.term_scale[term]
    if programs.term_edge[term]:
        edge = programs.edge_start[block] + programs.term_edge[term] - 1
        other, scale = programs.edge_block[edge], programs.edge_scale[edge] * scale
    return other, scale


class _Terms(NamedTuple):
    """Every link of every program. Tiles are numbered through all programs."""

    tile: Ints
    edge: Ints
    column: Ints  # the source tile, numbered alike; meaningful only if `edge` is 0
    offset: Ints
    leaf: Ints
    scale: Floats

    def __call__(self, chosen: np.ndarray) -> _Terms:
        return _Terms._make(array[chosen] for array in self)


class Operator(Addressable[ProgramArrays]):
    """A tiled matrix in the form that sweeps and products run on."""

    identifying = """
        block_program edge_start edge_block edge_scale program_start batch_core batch_start
        tile_number tile_offset tile_runs term_start term_edge term_offset term_leaf term_scale
    """

    def __init__(self, matrix: TiledMatrix, cores: bool = True) -> None:
        """Without `cores`, a tile pulls from itself by terms too, which suits only products."""
        layout, top = matrix.layout, matrix.blocks
        self.layout = layout

        # Blocks share a program if they have the same panels. Only their own are scaled in it.
        edges = np.lexsort((top.child, top.row == top.column, top.row))
        row, column, panel = top.row[edges], top.column[edges], top.child[edges]
        scale = top.scale[edges]
        own = row == column
        start = starts_of(np.bincount(row, minlength=layout.blocks))
        program, first = distinct(start, panel, np.where(own, scale, 0), tag=layout.block_shape)
        tiles_start = starts_of(layout.tile_count[first])
        block, slot = layout.tiles(first)
        size = layout.slot_size[slot]

        owner, edge = expand(start, first)
        which, link = expand(matrix.panels.start, panel[edge])
        source = matrix.panels.column[link]
        terms = _Terms(
            tiles_start[owner][which] + matrix.panels.row[link],
            np.where(own[edge], 0, edge - start[first][owner] + 1).astype(np.int32)[which],
            tiles_start[owner][which] + source,
            layout.slot_offset[layout.first_slot[column[edge]][which] + source],
            matrix.panels.child[link],
            np.where(own[edge], scale[edge], 1)[which] * matrix.panels.scale[link],
        )
        del which, link, source

        inner = (terms.edge == 0) & (terms.tile == terms.column)
        core, self.cores = _cores(matrix, terms(inner & cores), size)
        merged, sums = _merged(matrix.leaves, terms(inner & (not cores)), len(size))
        terms = terms(~(inner & cores))
        near = (terms.edge == 0) & cores
        order, batch_start = batched(tiles_start, core, size, terms.tile[near], terms.column[near])

        length, shift, even = runs(matrix.leaves)
        run = length[terms.leaf] == size[terms.tile]
        terms.offset[run] += shift[terms.leaf[run]]
        terms.scale[run] *= even[terms.leaf[run]]
        used, leaf = _renumbered(np.where(run, -1, terms.leaf), matrix.leaves.count)
        self.leaves = Leaves.of(matrix.leaves, used)
        if sums.count:
            self.leaves += Leaves.of(sums, np.arange(sums.count))
        merged[merged >= 0] += len(used)
        term_start, by_tile = group(2 * np.argsort(order)[terms.tile] + ~run, 2 * len(order))

        arrays = (
            *(program, starts_of(~own)[start], column[~own], scale[~own]),
            np.searchsorted(batch_start, tiles_start),
            *(core[order[batch_start[:-1]]], batch_start, (slot - layout.first_slot[block])[order]),
            *(layout.slot_offset[slot[order]], np.diff(term_start)[::2], merged[order]),
            term_start[::2],
            *(array[by_tile] for array in (terms.edge, terms.offset, leaf, terms.scale)),
        )
        super().__init__(ProgramArrays._make(arrays))

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.leaves.nbytes + self.cores.nbytes

    @property
    def reads(self) -> tuple[Ints, Ints]:
        """Pairs of a block and another that it reads. A pair may occur several times."""
        return owners(self.arrays.edge_start), self.arrays.edge_block.astype(np.int64)

    @cached_property
    def room(self) -> tuple[int, int]:
        """The most states of a tile, and edges of a block or runs of a tile, in whole lanes."""
        a = self.arrays
        sources = max(np.diff(a.edge_start).max() + 1, a.tile_runs.max(initial=0))
        return -int(-self.layout.tile_size.max() & -WIDTH), -int(-sources & -WIDTH)

    def restricted(self, blocks: Ints) -> Operator:
        """Return a copy that can only run these blocks, and holds only what they need."""
        a = self.arrays
        mine = np.full(self.layout.blocks, -1)
        mine[blocks] = a.block_program[blocks]
        programs, program = _renumbered(mine, len(a.program_start) - 1)
        program_start, batch = gathered(a.program_start, programs, np.arange(len(a.batch_core)))
        batch_start, tile = gathered(a.batch_start, batch, np.arange(len(a.tile_number)))
        columns = a.term_edge, a.term_offset, a.term_leaf, a.term_scale
        term_start, edge, offset, leaf, scale = gathered(a.term_start, tile, *columns)
        cores, core = _renumbered(a.batch_core[batch], len(self.cores.arrays.start) - 1)
        named = np.append(leaf, a.tile_merged[tile])
        leaves, named = _renumbered(named, len(self.leaves.arrays.entry_start) - 1)
        leaf, merged = np.split(named, [len(leaf)])

        share = copy.copy(self)
        share.cores, share.leaves = self.cores.subset(cores), self.leaves.subset(leaves)
        arrays = (
            *(program, a.edge_start, a.edge_block, a.edge_scale, program_start, core, batch_start),
            *(a.tile_number[tile], a.tile_offset[tile], a.tile_runs[tile], merged),
            *(term_start, edge, offset, leaf, scale),
        )
        Addressable.__init__(share, ProgramArrays._make(arrays))
        return share


def _cores(matrix: TiledMatrix, terms: _Terms, size: Ints) -> tuple[Ints, Cores]:
    """Return each tile's core, and the cores."""
    start, order = group(terms.tile, len(size))
    leaf, scale = terms.leaf[order], terms.scale[order]
    core, first = distinct(start, leaf, scale, tag=size)
    return core, Cores.of(matrix.leaves, size[first], *gathered(start, first, leaf, scale))


def _merged(leaves: Entries, terms: _Terms, tiles: int) -> tuple[Ints, Entries]:
    """Return the number of the sum of each tile's terms (-1 unless it has several), and the sums.

    Their entries are listed together, not added up.
    """
    terms = terms(np.bincount(terms.tile, minlength=tiles)[terms.tile] > 1)
    start, order = group(terms.tile, tiles)
    leaf, scale = terms.leaf[order], terms.scale[order]
    number, first = distinct(start, leaf, scale)
    owner, term = expand(start, first)
    which, entry = expand(leaves.start, leaf[term])
    by_row = np.lexsort((leaves.row[entry], owner[which]))
    which, entry = which[by_row], entry[by_row]
    lengths = np.bincount(owner[which], minlength=len(first) if len(leaf) else 0)
    values = scale[term][which] * leaves.scale[entry]
    sums = Entries(starts_of(lengths), leaves.row[entry], leaves.column[entry], values, entry[:0])
    return np.where(np.diff(start) > 0, number, -1), sums


def _renumbered(references: Ints, count: int) -> tuple[Ints, Ints]:
    """Return the items that are referred to, and the references to just those. -1 stays."""
    used = np.zeros(count + 1, bool)
    used[references] = True
    return np.flatnonzero(used[:-1]), np.append(starts_of(used[:-1])[:-1], -1)[references]
