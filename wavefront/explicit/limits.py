"""The stated limits on explicit chains, checked before anything is allocated."""

from __future__ import annotations

from wavefront.errors import InputError, Place, TooLargeError
from wavefront.util.memory import require_memory

MAX_STATES = 2**31 - 2
MAX_ENTRIES = 2**36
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
