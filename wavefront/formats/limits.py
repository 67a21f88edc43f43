"""The stated limits on explicit chains, checked before anything is allocated."""

from __future__ import annotations

import os

from wavefront.errors import InputError, Place, TooLargeError
from wavefront.formats.atomic import FileName
from wavefront.memory import available_memory, require_memory
from wavefront.text import read_bytes

MAX_STATES = 2**31 - 2
MAX_ENTRIES = 2**36
MAX_BYTES = 2**40
_BYTES_A_STATE = 100  # at the peak of loading
_BYTES_AN_ENTRY = 48


def check_size(states: int, entries: int, place: Place) -> None:
    """Refuse a chain of this size unless it is within the limits and can be loaded."""
    if states < 1:
        raise InputError("the chain has no states", place)
    if states > MAX_STATES:
        raise TooLargeError(f"{place}: {states:,} states pass the limit of {MAX_STATES:,}")
    if entries > MAX_ENTRIES:
        raise TooLargeError(f"{place}: {entries:,} entries pass the limit of {MAX_ENTRIES:,}")
    needed = _BYTES_A_STATE * states + _BYTES_AN_ENTRY * entries
    require_memory(needed, f"{place}: a matrix of {states:,} states and {entries:,} entries")


def check_table(states: int, columns: int, source: str) -> None:
    """Refuse a table with a row for each state unless it fits."""
    require_memory(16 * states * columns, f"{source}: {columns:,} values for {states:,} states")


def file_bytes(path: FileName) -> bytes:
    """Return a file's unpacked bytes, unless they would leave no room to work on them."""
    size = os.path.getsize(path) if os.path.isfile(path) else 0
    require_memory(3 * size, f"{os.fspath(path)}: reading the file")
    return read_bytes(path, limit=min(MAX_BYTES, max(size, available_memory() // 3)))
