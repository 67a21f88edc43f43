"""The contract between a kernel and the engine that runs it on each rank's blocks."""

from __future__ import annotations

from typing import Protocol

from wavefront.util.arrays import Floats, Ints

# A word for the kind of work, and then all that decides its outcome. Checkpoints hold checksums
# of these, so the word and the order stay as they are when classes and fields are renamed.
Question = tuple[str, *tuple[object, ...]]


class Blocks(Protocol):
    """A vector as one rank sees it."""

    @property
    def address(self) -> Ints:
        """Where each block lies in memory (int64). Valid for what the running task may touch."""


class Task(Protocol):
    """Work that is done block by block, with the same bits on whichever rank.

    A task is a small picklable object. The vectors, fields and operators that it holds cross to
    the other ranks once, not with every call.
    """

    @property
    def sums(self) -> int:
        """How many figures a block reports that the engine adds up, in block order."""
        return 0

    @property
    def maxima(self) -> int:
        """How many figures follow those, of which the engine keeps the largest (or a NaN)."""
        return 0

    @property
    def question(self) -> Question:
        """What the task asks, by which a checkpoint's journal recognises it."""

    def run(self, blocks: Ints, figures: Floats) -> None:
        """Work on these blocks (int64), in this order; fill row k of `figures` for the k-th."""
