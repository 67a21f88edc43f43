"""Where a rank's time went."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(slots=True)
class Timing:
    """One rank's seconds and messages so far."""

    compute: float = 0.0  # seconds in tasks
    waiting: float = 0.0  # the rest of the engines' calls: waiting for others, and messages
    bytes_sent: int = 0  # of vectors' blocks, to ranks that do not read them in place
    messages: int = 0
    cache_hits: int = 0  # reads of a remote block that an earlier read had fetched
    cache_misses: int = 0


def imbalance(timings: Sequence[Timing]) -> float:
    """Return the longest computing time over the mean one."""
    total = sum(timing.compute for timing in timings)
    return max(timing.compute for timing in timings) * len(timings) / total if total else 1.0
