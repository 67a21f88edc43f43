"""Writing a distributed vector as .csv or .npy, in the user's order.

The file is cut at the same counts as the vector, and the owner of block k writes the k-th piece.
Where the user's order is not that of the indices, the ranks first pool their blocks in a scratch
file. So each write is one stretch of bytes, as network file systems need, and no rank holds more
than a few blocks.
"""

from __future__ import annotations

import io
import mmap
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from wavefront.arrays import Floats, Ints
from wavefront.errors import InputError, Place
from wavefront.formats.atomic import FileName, check_writable, replacing
from wavefront.formats.cells import csv_line, text_cell
from wavefront.formats.printing import ROWS, TRUTH, Column, Words, printed, printed_size, scientific
from wavefront.formats.rearranged import RearrangedSpace, legend_of
from wavefront.formats.spill import evict
from wavefront.matrix.layout import Layout, Valuation
from wavefront.matrix.ragged import starts_of
from wavefront.matrix.space import StateSpace
from wavefront.matrix.task import Blocks, Task
from wavefront.matrix.vectors import view

_BATCH = 1 << 18  # states that the first rank looks up at a time
_RESIDENT = 1 << 22  # and after so many, it drops the pages that it has written


def check_vector_path(path: FileName) -> None:
    """Raise InputError unless a vector can be exported to this path."""
    if Path(path).suffix.lower() not in (".csv", ".npy"):
        raise InputError("a vector is exported as .csv or .npy", Place(os.fspath(path)))
    check_writable(path)


def export_vector(
    space: StateSpace, x: Blocks, path: FileName, by_block: Callable[[Task], Floats]
) -> None:
    """Write `x`. `by_block` runs a task on every rank, and returns the figures of each block."""
    check_vector_path(path)
    layout = space.layout
    with replacing(path) as draft, ExitStack() as cleanup:
        folder = cleanup.enter_context(
            tempfile.TemporaryDirectory(".scratch", draft.name, draft.parent)
        )
        task = _Write(layout, x, str(draft), 8 * layout.block_start)
        if (index_at := _index_at(space, Path(folder, "indices"))) is not None:
            pool = _Shelved.empty(Path(folder, "values"), (layout.states,), "<f8")
            by_block(replace(task, path=pool.path))
            task = replace(task, pool=pool, index_at=index_at)
        if Path(path).suffix.lower() == ".csv":
            header, rows = _rows(space, Path(folder), index_at)
            task = replace(task, rows=rows)
            sizes = by_block(replace(task, path=None))[:, 0]
            task = replace(task, offsets=starts_of(sizes.astype(np.int64)))
        else:
            description = {"descr": "<f8", "fortran_order": False, "shape": (layout.states,)}
            np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), description)
            header = buffer.getvalue()
        draft.write_bytes(header)
        by_block(replace(task, offsets=task.offsets + len(header)))


@dataclass(frozen=True, slots=True)
class _Shelved:
    """An array in a scratch file, which crosses to other ranks by its name."""

    path: str
    shape: tuple[int, ...]
    dtype: str

    @staticmethod
    def empty(path: Path, shape: tuple[int, ...], dtype: str) -> _Shelved:
        # Really written, since a full disk under a mapped file is a signal, not an error.
        size = max(1, int(np.prod(shape)) * np.dtype(dtype).itemsize)
        with path.open("wb") as file:
            for first in range(0, size, _BATCH):
                file.write(bytes(min(_BATCH, size - first)))
        return _Shelved(str(path), shape, dtype)

    @staticmethod
    def of(path: Path, array: NDArray[Any]) -> _Shelved:
        shelved = _Shelved.empty(path, array.shape, array.dtype.str)
        shelved.open()[...] = array
        return shelved

    def open(self) -> NDArray[Any]:
        with open(self.path, "rb+") as file:
            return np.ndarray(self.shape, self.dtype, mmap.mmap(file.fileno(), 0))

    def publish(self) -> _Shelved:
        """Let other hosts see what was written."""
        with open(self.path, "rb+") as file:
            os.fsync(file.fileno())
        return self


@dataclass(frozen=True, slots=True, eq=False)
class _Rows:
    """What precedes the probability in each line."""

    values: Valuation | _Shelved  # by index, or else by position
    boolean: tuple[bool, ...]
    names: tuple[_Shelved, _Shelved] | None  # as Words, by position


@dataclass(frozen=True, slots=True, eq=False)
class _Write:
    """Write each block's piece, and report its size. Without a path, only do the latter."""

    layout: Layout
    x: Blocks
    path: str | None
    offsets: Ints  # of each piece in the file
    rows: _Rows | None = None  # None for raw doubles
    pool: _Shelved | None = None
    index_at: _Shelved | None = None
    sums: ClassVar[int] = 1
    maxima: ClassVar[int] = 0

    def run(self, blocks: Ints, figures: Floats) -> None:
        if self.path is None:
            for k, block in enumerate(blocks):
                figures[k, 0] = sum(map(printed_size, self._pieces(block)))
            return
        figures[:] = 0
        try:
            with open(self.path, "rb+") as file:
                for block in blocks:
                    file.seek(self.offsets[block])
                    for piece in self._pieces(block):
                        file.write((printed(piece) if self.rows else piece).data)
        except FileNotFoundError as error:
            raise OSError(error.errno, "not every rank can see its folder") from None

    def _pieces(self, block: int) -> Iterator[Any]:
        first, end = self.layout.block_start[block : block + 2]
        for start in range(first, end, ROWS):
            positions = indices = np.arange(start, min(start + ROWS, end))
            if self.pool and self.index_at:
                indices = self.index_at.open()[positions].astype(np.int64)
                values = self.pool.open()[indices]
            else:
                values = view(self.layout, self.x, block)[start - first :][:ROWS]
            if not (rows := self.rows):
                yield values.astype("<f8", copy=False)
                continue
            table = (
                rows.values[indices]
                if isinstance(rows.values, Valuation)
                else rows.values.open()[positions]
            )
            columns = [
                Column(v, ",", TRUTH if b else None)
                for v, b in zip(table.T, rows.boolean, strict=True)
            ]
            if rows.names:
                columns.append(Column(positions, ",", Words(*(each.open() for each in rows.names))))
            if not np.isfinite(values).all():
                raise InputError("the vector has an entry that is not finite, and is not exported")
            yield columns + scientific(values, "\n")


def _batches(states: int) -> Iterator[Ints]:
    return (np.arange(first, min(first + _BATCH, states)) for first in range(0, states, _BATCH))


def _index_at(space: StateSpace, path: Path) -> _Shelved | None:
    """Return the index at each position, or None if the two are equal."""
    states = space.layout.states
    if all(np.array_equal(space.positions(batch), batch) for batch in _batches(states)):
        return None
    shelved = _Shelved.empty(path, (states,), "<u4" if states < 2**32 else "<i8")
    index_at = shelved.open()
    for batch in _batches(states):
        index_at[space.positions(batch)] = batch
        if batch[0] % _RESIDENT == 0:
            evict(index_at)
    return shelved.publish()


def _rows(space: StateSpace, folder: Path, index_at: _Shelved | None) -> tuple[bytes, _Rows]:
    variables, states, legend = space.scope.variables, space.layout.states, legend_of(space)
    heading, names = [variable.name for variable in variables], None
    values: Valuation | _Shelved | None = space.valuation
    if legend or values is None or isinstance(space, RearrangedSpace):  # a row for each state
        values = _Shelved.empty(folder / "variables", (states, len(variables)), "<i4")
        for batch in _batches(states):
            values.open()[batch] = space.values(
                index_at.open()[batch].astype(np.int64) if index_at else batch
            )
        values.publish()
    if legend and legend.names:
        text, start = Words.of([text_cell(name) for name in legend.names])
        names = (
            _Shelved.of(folder / "text", text).publish(),
            _Shelved.of(folder / "start", start).publish(),
        )
        heading.append("name")
    rows = _Rows(values, tuple(variable.boolean for variable in variables), names)
    return csv_line([*heading, "probability"]).encode(), rows
