"""Keeping large arrays out of resident memory, in temporary files."""

from __future__ import annotations

import mmap
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, cast
from weakref import ref

import numpy as np
from numpy.typing import NDArray

from wavefront.util.pages import trim_heap

Array = TypeVar("Array", bound=NDArray[Any])

_LARGE = 1 << 22  # bytes
_PIECE = 1 << 16  # Linux may keep a write's bytes as one page, resident if any of them is used
_MAPPED: set[ref[mmap.mmap]] = set()  # a WeakSet cannot be listed while another thread adds to it


def spilled(array: Array) -> Array:
    """Return a copy that the system reads in when it is used, or else a plain copy.

    It must never be written to, since forked processes share it.
    """
    if array.nbytes >= _LARGE:
        try:
            with tempfile.TemporaryFile() as file:
                content = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
                for first in range(0, len(content), _PIECE):
                    file.write(content[first : first + _PIECE])
                file.flush()
                # Writable, since a read-only array would make numba compile each kernel again.
                pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_WRITE)
            _MAPPED.add(ref(pages, _MAPPED.discard))
            return cast(Array, np.ndarray(array.shape, array.dtype, pages))
        except OSError:
            pass  # without room on disk, memory has to do
    return cast(Array, array.copy())


def evict(*arrays: NDArray[Any]) -> None:
    """Drop the pages of spilled arrays from this process. They return when they are used."""
    for array in arrays:
        if isinstance(array.base, mmap.mmap):
            _drop(array.base)


def evict_all() -> None:
    """Drop the pages of all spilled arrays, once an operator has been compiled from them."""
    for reference in _MAPPED.copy():
        if (pages := reference()) is not None:
            _drop(pages)
    if _MAPPED:  # the arrays that they were copied from left gaps as large
        trim_heap()


def _drop(pages: mmap.mmap) -> None:
    if hasattr(mmap, "MADV_DONTNEED"):  # Windows drops them when it needs the room
        pages.madvise(mmap.MADV_DONTNEED)


@dataclass(frozen=True, slots=True)
class ScratchArray:
    """An array in a scratch file, which crosses to other ranks by its name."""

    path: str
    shape: tuple[int, ...]
    dtype: str

    @staticmethod
    def empty(path: Path, shape: tuple[int, ...], dtype: str) -> ScratchArray:
        """Make the file, filled with zeros."""
        # Really written, since a full disk under a mapped file is a signal, not an error.
        size = max(1, int(np.prod(shape)) * np.dtype(dtype).itemsize)
        with path.open("wb") as file:
            for first in range(0, size, _LARGE):
                file.write(bytes(min(_LARGE, size - first)))
        return ScratchArray(str(path), shape, dtype)

    @staticmethod
    def of(path: Path, array: NDArray[Any]) -> ScratchArray:
        array_file = ScratchArray.empty(path, array.shape, array.dtype.str)
        array_file.open()[...] = array
        return array_file.publish()

    def open(self) -> NDArray[Any]:
        with open(self.path, "rb+") as file:
            return np.ndarray(self.shape, self.dtype, mmap.mmap(file.fileno(), 0))

    def publish(self) -> ScratchArray:
        """Let other hosts see what was written."""
        with open(self.path, "rb+") as file:
            os.fsync(file.fileno())
        return self
