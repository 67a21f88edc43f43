"""The size of a chain, or of the cut that stands for it."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from wavefront.checking.result import Truncation
    from wavefront.matrix.space import StateSpace


@dataclass(frozen=True, slots=True)
class Size:
    """A chain's size and initial state, as every report shows them."""

    states: int
    transitions: int
    blocks: int
    matrix_bytes: int
    initial: str | int  # the state that the values are for; of several, their count

    @classmethod
    def of(cls, space: StateSpace) -> Size:
        layout = space.layout
        sizes = layout.states, int(space.transitions), layout.blocks, space.rates.nbytes
        count = space.initials.size
        return cls(*sizes, space.name(space.initial) if count == 1 else count)

    def cut(self, truncation: Truncation) -> CutSize:
        return CutSize(**asdict(self), truncation=truncation)


@dataclass(frozen=True, slots=True)
class CutSize(Size):
    """The size of the finite part that stands for an infinite chain."""

    truncation: Truncation
