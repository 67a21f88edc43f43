"""Keeping large arrays out of resident memory, in temporary files that have no name."""

from __future__ import annotations

import mmap
import tempfile
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array = TypeVar("Array", bound=NDArray[Any])

_LARGE = 1 << 22  # bytes


def spilled(array: Array) -> Array:
    """Return a copy that the system reads in when it is used, or else a plain copy."""
    if array.nbytes >= _LARGE:
        try:
            with tempfile.TemporaryFile() as file:
                file.write(np.ascontiguousarray(array).data)
                file.flush()
                # Writable, since a read-only array would make numba compile each kernel again.
                pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_WRITE)
            return cast(Array, np.ndarray(array.shape, array.dtype, pages))
        except OSError:
            pass  # without room on disk, memory has to do
    return cast(Array, array.copy())


def evict(*arrays: NDArray[Any]) -> None:
    """Drop the pages of spilled arrays from this process. They return when they are used."""
    for array in arrays:
        if isinstance(array.base, mmap.mmap):
            array.base.madvise(mmap.MADV_DONTNEED)
