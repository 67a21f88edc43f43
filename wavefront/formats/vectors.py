"""Writing distributed vectors as .csv or .npy, in the user's order.

The file is cut at the same counts as the vector, and the owner of block k writes the k-th piece.
Where the user's order is not that of the indices, the ranks first pool their blocks in a scratch
file. So each write is one stretch of bytes, as network file systems need, and no rank holds more
than a few blocks.
"""

from __future__ import annotations

import io
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from wavefront.errors import InputError, Place
from wavefront.explicit.expanded import ExpandedSpace
from wavefront.explicit.rearranged import state_names
from wavefront.formats.text import printing
from wavefront.formats.text.cells import csv_line, text_cell
from wavefront.formats.text.printing import ROWS, Column, Words, printed
from wavefront.kernels.task import Blocks, Question, Task
from wavefront.kernels.vectors import view
from wavefront.language.model import Variable
from wavefront.matrix.layout import Layout, Valuation
from wavefront.matrix.ragged import slices, starts_of
from wavefront.matrix.space import StateSpace
from wavefront.util.arrays import Floats, Ints
from wavefront.util.atomic import FileName, check_writable, replacing
from wavefront.util.spill import ScratchArray, evict

_BATCH = 1 << 18  # states that the first rank looks up at a time
_RESIDENT = 1 << 22  # and after so many, it drops the pages that it has written


def check_vector_path(path: FileName) -> None:
    """Raise InputError unless a vector can be exported to this path."""
    if Path(path).suffix.lower() not in (".csv", ".npy"):
        raise InputError("a vector is exported as .csv or .npy", Place(os.fspath(path)))
    check_writable(path)


class Series(NamedTuple):
    """A vector to export, and its heading."""

    x: Blocks
    heading: str = "probability"
    truth: bool = False  # whether its 0 and 1 stand for false and true
    finite: bool = True  # whether an infinite entry is a fault


def export_vectors(
    space: StateSpace, series: Sequence[Series], path: FileName, by_block: Callable[[Task], Floats]
) -> None:
    """Write a column for each. `by_block` runs a task on every rank, and returns its figures."""
    check_vector_path(path)
    layout, count = space.layout, len(series)
    with replacing(path) as draft, ExitStack() as cleanup:
        folder = cleanup.enter_context(
            tempfile.TemporaryDirectory(".scratch", draft.name, draft.parent)
        )
        task = _Write(layout, tuple(series), str(draft), 8 * count * layout.block_start)
        if (index_at := _index_at(space, Path(folder, "indices"))) is not None:
            pool = ScratchArray.empty(Path(folder, "values"), (layout.states, count), "<f8")
            by_block(replace(task, path=pool.path))
            task = replace(task, pool=pool, index_at=index_at)
        if Path(path).suffix.lower() == ".csv":
            heading = [variable.name for variable in space.scope.variables]
            heading += ["name"] if state_names(space) else []
            header = csv_line(heading + [each.heading for each in series]).encode()
            task = replace(task, rows=_rows(space, Path(folder), index_at))
            sizes = by_block(replace(task, path=None))[:, 0]
            task = replace(task, offsets=starts_of(sizes.astype(np.int64)))
        else:
            shape = (layout.states,) if count == 1 else (layout.states, count)
            description = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), description)
            header = buffer.getvalue()
        draft.write_bytes(header)
        by_block(replace(task, offsets=task.offsets + len(header)))


@dataclass(frozen=True, slots=True, eq=False)
class _SharedRows:
    """The start of each line, from texts that blocks, slots and the states of tiles share."""

    layout: Layout
    runs: tuple[tuple[int, Words], ...]  # neighbouring variables of one level, printed together

    @staticmethod
    def of(valuation: Valuation, variables: Sequence[Variable]) -> _SharedRows:
        tables = valuation.block_values, valuation.slot_values, valuation.state_values
        columns = [(level, column) for level, table in enumerate(tables) for column in table.T]
        declared = [
            (columns[k][0], _cells(columns[k][1], variable))
            for k, variable in zip(np.argsort(valuation.order), variables, strict=True)
        ]
        runs = groupby(declared, key=lambda each: each[0])
        texts = ((level, printed([cells for _, cells in run])) for level, run in runs)
        return _SharedRows(valuation.layout, tuple(texts))

    def columns(self, indices: Ints, positions: Ints) -> list[Column]:
        block, slot, state = self.layout.locate(indices)
        rows = block, slot, starts_of(self.layout.tile_size)[self.layout.tile_shape[slot]] + state
        return [Column(rows[level], "", words) for level, words in self.runs]


@dataclass(frozen=True, slots=True, eq=False)
class _ListedRows:
    """The start of each line, from tables with a row for each position."""

    variables: tuple[Variable, ...]
    values: ScratchArray
    names: tuple[ScratchArray, ...]  # the parts of their Words, if there are any

    def columns(self, indices: Ints, positions: Ints) -> list[Column]:
        columns = list(map(_cells, self.values.open()[positions].T, self.variables))
        if self.names:
            columns.append(Column(positions, ",", Words(*(each.open() for each in self.names))))
        return columns


def _cells(values: Ints, variable: Variable) -> Column:
    return Column(values, ",", printing.TRUTH if variable.boolean else None)


@dataclass(frozen=True, slots=True, eq=False)
class _Write(Task):
    """Write each block's piece, and report its size. Without a path, only do the latter."""

    layout: Layout
    series: tuple[Series, ...]
    path: str | None
    offsets: Ints  # of each piece in the file
    rows: _SharedRows | _ListedRows | None = None  # None for raw doubles
    pool: ScratchArray | None = None
    index_at: ScratchArray | None = None
    sums: ClassVar[int] = 1

    @property
    def question(self) -> Question:
        return "write", *(each.x for each in self.series)

    def run(self, blocks: Ints, figures: Floats) -> None:
        figures[:] = 0
        if self.path is None:
            for k, block in enumerate(blocks):
                for columns, values in self._pieces(block):
                    for each, own in zip(self.series, values.T, strict=True):
                        if each.finite and not each.truth:
                            figures[k, 0] += printing.scientific_size(own) + len(own)
                        else:
                            columns += _value_cells(each, own, ",")
                    figures[k, 0] += printing.printed_size(columns) if columns else 0
            return
        try:
            with open(self.path, "rb+") as file:
                for block in blocks:
                    file.seek(self.offsets[block])
                    for columns, values in self._pieces(block):
                        if self.rows:
                            for each, own in zip(self.series, values.T, strict=True):
                                end = "\n" if each is self.series[-1] else ","
                                columns += _value_cells(each, own, end)
                            file.write(printed(columns).text.data)
                        else:
                            file.write(values.astype("<f8", copy=False).data)
        except FileNotFoundError as error:
            raise OSError(error.errno, "not every rank can see its folder") from None

    def _pieces(self, block: int) -> Iterator[tuple[list[Column], Floats]]:
        first, end = self.layout.block_start[block : block + 2]
        pooled = (self.index_at.open(), self.pool.open()) if self.index_at and self.pool else None
        for start in range(first, end, ROWS):
            positions = indices = np.arange(start, min(start + ROWS, end))
            if pooled:
                indices = pooled[0][positions].astype(np.int64)
                values = pooled[1][indices]
            else:
                blocks = (view(self.layout, each.x, block) for each in self.series)
                values = np.column_stack([own[start - first :][:ROWS] for own in blocks])
            if not np.isfinite(values[:, [each.finite for each in self.series]]).all():
                raise InputError("the vector has an entry that is not finite, and is not exported")
            yield self.rows.columns(indices, positions) if self.rows else [], values


def _value_cells(series: Series, values: Floats, end: str) -> list[Column]:
    if series.truth:
        return [Column(values.astype(np.int64), end, printing.TRUTH)]
    return printing.extended(np.ascontiguousarray(values), end)


def _index_at(space: StateSpace, path: Path) -> ScratchArray | None:
    """Return the index at each position, or None if the two are equal."""
    states = space.layout.states
    if all(np.array_equal(space.positions(batch), batch) for batch in slices(states, _BATCH)):
        return None
    array_file = ScratchArray.empty(path, (states,), "<u4" if states < 2**32 else "<i8")
    index_at = array_file.open()
    for batch in slices(states, _BATCH):
        index_at[space.positions(batch)] = batch
        if batch[0] % _RESIDENT == 0:
            evict(index_at)
    return array_file.publish()


def _rows(
    space: StateSpace, folder: Path, index_at: ScratchArray | None
) -> _SharedRows | _ListedRows:
    variables, states = space.scope.variables, space.layout.states
    if not isinstance(space, ExpandedSpace) and space.valuation:
        return _SharedRows.of(space.valuation, variables)
    values = ScratchArray.empty(folder / "variables", (states, len(variables)), "<i4")
    for batch in slices(states, _BATCH):
        indices = index_at.open()[batch].astype(np.int64) if index_at else batch
        values.open()[batch] = space.values(indices)
    names = state_names(space)
    words = Words.of([text_cell(name) for name in names]) if names else ()
    parts = (ScratchArray.of(folder / f"names{k}", part) for k, part in enumerate(words))
    return _ListedRows(variables, values.publish(), tuple(parts))
