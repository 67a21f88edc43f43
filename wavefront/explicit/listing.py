"""An explicit chain as its file gives it, in the user's order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from wavefront.language.model import Variable
from wavefront.util.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, slots=True, eq=False)
class Reward:
    """A reward structure, by state. None stands for zeros."""

    name: str | None
    state: Floats | None = None  # per unit of time
    transition: Floats | None = None  # the sum of rate times reward, self-loops included
    refusal: str | None = None  # why the transition rewards cannot be told
    warning: str | None = None  # why they may be wrong


@dataclass(frozen=True, slots=True, eq=False)
class Legend:
    """All that a file says about the states. A state's *position* is its row in the matrix."""

    numbers: range | Ints  # ascending: the value of `state` at each position
    names: Sequence[str] | None = None
    variables: tuple[Variable, ...] = ()
    values: Ints | None = None  # a row a state, a column a variable
    labels: Mapping[str, Ints] = field(default_factory=dict)  # positions
    rewards: tuple[Reward, ...] = ()
    first: int = 0  # the initial position, unless the user or a label says otherwise

    def name(self, position: int) -> str:
        """Return a state as the user writes it."""
        return str(self.numbers[position]) if self.names is None else self.names[position]


@dataclass(frozen=True, slots=True, eq=False)
class Rates:
    """The positive rates between different states, and the states that have a self-loop."""

    matrix: csr_array  # sorted, without repeats; a row is a source
    looping: Ints
    loops: Floats  # the rates of those self-loops
    sums: Floats | None = None  # in discrete time: what each row was divided by, to sum to 1

    @property
    def states(self) -> int:
        return int(self.matrix.shape[0])
