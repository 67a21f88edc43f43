"""The stated limits on explicit chains, checked before anything is allocated."""

from __future__ import annotations

import gzip
import os
import zlib
from contextlib import suppress

from wavefront.errors import InputError, Place, TooLargeError
from wavefront.util.atomic import FileName
from wavefront.util.memory import available_memory, require_memory
from wavefront.util.text import read_bytes

MAX_STATES = 2**31 - 2
MAX_ENTRIES = 2**36
MAX_BYTES = 2**40
MAX_TITLES = 200  # rows above a table's header
MAX_ROW = 2**20  # characters of a chain's table; a square one with such rows has over 30 GB
WHOLE_NUMBERS = f"the limit of 32 bits, {-(2**31):,} to {2**31 - 1:,}"
_PARTS_FOR_A_FILE, _PARTS_FOR_A_TABLE = 3, 12  # bytes of memory for each byte that is read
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


def file_bytes(path: FileName, table: bool = False) -> bytes:
    """Return a file's unpacked bytes, unless they would leave no room to work on them."""
    size, parts = check_file(path, table), _PARTS_FOR_A_TABLE if table else _PARTS_FOR_A_FILE
    try:
        return read_bytes(path, limit=min(MAX_BYTES, max(size, available_memory() // parts)))
    except TooLargeError as error:
        raise TooLargeError(f"{error}, which is 1/{parts} of the free memory") from None


def check_file(path: FileName, table: bool) -> int:
    """Refuse a file whose size alone shows that it cannot be read. Return that size."""
    size = os.path.getsize(path) if os.path.isfile(path) else 0
    parts = _PARTS_FOR_A_TABLE if table else _PARTS_FOR_A_FILE
    what = f"reading the {'table' if table else 'file'}, at {parts} bytes for each of its own,"
    require_memory(parts * size, f"{os.fspath(path)}: {what}")
    return size


def first_bytes(path: FileName, count: int) -> bytes:
    """Return the start of a regular file, unpacked. Any fault is left for its reader to name."""
    for opened in (gzip.open, open) if os.path.isfile(path) else ():
        with suppress(OSError, EOFError, zlib.error), opened(path, "rb") as file:
            return file.read(count)
    return b""
