"""Lists of lists in flat arrays: list k is ``items[start[k]:start[k + 1]]``."""

from __future__ import annotations

import numpy as np

from wavefront.arrays import Ints


def starts_of(lengths: Ints) -> Ints:
    """Return where lists of these lengths start, and then their total length."""
    start = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=start[1:])
    return start


def expand(start: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """For every item of the chosen lists, return its list's place in `chosen`, and its own."""
    first = start[chosen].astype(np.int64)
    lengths = start[1:][chosen] - first
    owner = np.repeat(np.arange(len(chosen)), lengths)
    return owner, np.arange(len(owner)) + (first - starts_of(lengths)[:-1])[owner]
