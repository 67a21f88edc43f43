"""A vector whose blocks are spread over the ranks, as the leading rank handles it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from wavefront.kernels import vectors
from wavefront.matrix.field import Field
from wavefront.matrix.pointers import Uncopyable
from wavefront.util.arrays import Floats, Ints
from wavefront.util.memory import require_memory

if TYPE_CHECKING:
    from wavefront.parallel.engine import Engine


class Vector(Uncopyable):
    """Made by `Engine.vector`. Free it by `free` or a `with` block: checkpoints save all others."""

    def __init__(self, engine: Engine, serial: int, number: int, address: Ints) -> None:
        self.engine, self.layout, self.serial = engine, engine.layout, serial
        self._storage: tuple[int, Ints] | None = number, address

    @property
    def number(self) -> int:
        """Names its storage on every rank. That may have served an earlier vector."""
        return self._live()[0]

    @property
    def address(self) -> Ints:
        return self._live()[1]

    def free(self) -> None:
        if self._storage:
            number, self._storage = self.number, None
            self.engine.release(self, number)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.free()

    def copy(self) -> Vector:
        copy = self.engine.allocate()
        copy.combine((1.0, self))
        return copy

    def fill(self, values: Field | float) -> None:
        if isinstance(values, Field):
            self.engine.each(vectors.Pointwise(self, values, vectors.FILL))
        else:
            self.engine.each(vectors.Fill(self.layout, self, float(values)))

    def combine(self, *terms: tuple[float, Vector]) -> None:
        """Become a u + b v + ..., given (a, u), (b, v), ... This vector may be among them."""
        if terms:
            self.engine.each(vectors.Combine(self.layout, self, *zip(*terms, strict=True)))
        else:
            self.fill(0.0)

    def scale(self, factor: float) -> None:
        self.combine((factor, self))

    def multiply(self, field: Field) -> None:
        """Multiply state by state. Where the field is 0 the result is 0, whatever was there."""
        self.engine.each(vectors.Pointwise(self, field, vectors.MULTIPLY))

    def divide(self, field: Field) -> None:
        """Divide state by state. Where the field is 0 the result is 0."""
        self.engine.each(vectors.Pointwise(self, field, vectors.DIVIDE))

    def dot(self, other: Vector | Field) -> float:
        if isinstance(other, Field):
            return float(self.engine.each(vectors.Weigh(self, other))[0])
        return float(self.engine.each(vectors.Dots(self.layout, self, (other,)))[0])

    def dots(self, others: Sequence[Vector | Field]) -> Floats:
        together = tuple(other for other in others if isinstance(other, Vector))
        if together and len(together) == len(others):
            return self.engine.each(vectors.Dots(self.layout, self, together))
        return np.array([self.dot(other) for other in others], np.float64)

    def sum(self) -> float:
        return self.dot(self.engine.ones)

    def norm1(self) -> float:
        return float(self.engine.each(vectors.Weigh(self, self.engine.ones))[1])

    def extremes(self, where: Field | None = None) -> tuple[float, float]:
        """Return the least and the greatest value where the field is not 0; (inf, -inf) if nowhere.

        Both are NaN if one of the values is.
        """
        low, high = self.engine.each(vectors.Extremes(self, where or self.engine.ones))
        return -float(low), float(high)

    def get(self, indices: ArrayLike) -> Floats:
        """Return the values at these state indices."""
        return self.engine.read(self, self._checked(indices))

    def set(self, indices: ArrayLike, values: ArrayLike) -> None:
        chosen = self._checked(indices)
        self.engine.write(self, chosen, np.broadcast_to(np.asarray(values, float), chosen.shape))

    def load(self, values: ArrayLike) -> None:
        """Take all values, by state index."""
        array = np.asarray(values, np.float64)
        if array.shape != (self.layout.states,):
            raise ValueError(f"{array.shape} values for {self.layout.states} states")
        self.engine.write(self, range(len(array)), array)

    def to_numpy(self) -> Floats:
        """Gather all values on the leading rank, by state index."""
        require_memory(8 * self.layout.states, "gathering the vector")
        return self.engine.read(self, range(self.layout.states))

    def _live(self) -> tuple[int, Ints]:
        if not self._storage:
            raise RuntimeError("a vector was used after it was freed")
        return self._storage

    def _checked(self, indices: ArrayLike) -> Ints:
        chosen = np.asarray(indices, np.int64).reshape(-1)
        if len(chosen) and not 0 <= chosen.min() <= chosen.max() < self.layout.states:
            raise IndexError(f"a state index is outside 0 to {self.layout.states - 1}")
        return chosen
