"""One cycle of GMRES: an orthonormal basis of a Krylov space, and the least squares within it."""

from __future__ import annotations

import math
from collections.abc import Callable

from wavefront.parallel.engine import Vector

_CANCELLATION = 0.99  # a projection that takes this share of the squared norm is repeated


class Arnoldi:
    """A cycle of GMRES. It owns the residual that it starts from, and the vectors that it adds.

    The small problem is solved in plain Python, whose bits do not depend on a BLAS.
    """

    def __init__(self, residual: Vector, norm: float) -> None:
        residual.scale(1 / norm)
        self._basis, self.first_norm = [residual], norm
        self._columns: list[list[float]] = []  # of the Hessenberg matrix, rotated to a triangle
        self._rotations: list[tuple[float, float]] = []
        self._right = [norm]  # the right-hand side, rotated alike
        self._taken: list[float] = []
        self.exhausted = False  # the space cannot grow

    @property
    def size(self) -> int:
        return len(self._columns)

    @property
    def norm(self) -> float:
        """The least 2-norm of the residual in the space."""
        return abs(self._right[-1])

    def extend(self, apply: Callable[[Vector, Vector], None], classical: bool = False) -> None:
        """Add a dimension. ``apply(v, w)`` puts the operator's image of v into w.

        `classical` Gram-Schmidt takes under half the passes over memory, and suits an operator near
        the identity. It serves for all but the last vector, in which most of the image cancels.
        """
        *basis, new = self._basis = [*self._basis, self._basis[0].engine.allocate()]
        apply(basis[-1], new)
        column = _orthogonalise(new, basis[-1:] if classical else basis)
        if classical and (earlier := basis[:-1]):
            shares = new.dots(earlier)
            new.combine((1.0, new), *zip(-shares, earlier, strict=True))
            column = shares.tolist() + column
        height = math.sqrt(new.dot(new))
        for i, (cosine, sine) in enumerate(self._rotations):
            a, b = column[i : i + 2]
            column[i : i + 2] = cosine * a + sine * b, cosine * b - sine * a
        pivot = math.hypot(column[-1], height)
        self.exhausted = not 0 < height <= pivot < math.inf
        if 0 < pivot < math.inf:
            cosine, sine = column[-1] / pivot, height / pivot
            self._rotations.append((cosine, sine))
            self._columns.append([*column[:-1], pivot])
            self._right[-1:] = cosine * self._right[-1], -sine * self._right[-1]
            self._taken.append(0.0)
        if not self.exhausted:
            new.scale(1 / height)

    def take(self, target: Vector, onward: bool = False) -> None:
        """Put into `target` the best combination of the basis, less what was taken before.

        `onward` adds its residual: under a left preconditioner, that is one more step for free.
        """
        best = self._right[:-1]
        for j, column in reversed(list(enumerate(self._columns))):
            best[j] /= column[j]
            for i in range(j):
                best[i] -= column[i] * best[j]
        weights = [new - old for new, old in zip(best, self._taken, strict=True)]
        if onward and not self.exhausted:
            weights.append(0.0)
            rest = self._right[-1]
            for i, (cosine, sine) in reversed(list(enumerate(self._rotations))):
                weights[i + 1] += cosine * rest
                rest *= -sine
            weights[0] += rest
        target.combine(*zip(weights, self._basis, strict=False))
        self._taken = best

    def close(self) -> None:
        for vector in self._basis:
            vector.free()


def _orthogonalise(new: Vector, basis: list[Vector]) -> list[float]:
    """Modified Gram-Schmidt, twice where much cancels. Return the coefficients."""
    coefficients, square = [], new.dot(new)
    for vector in basis:
        share = new.dot(vector)
        new.combine((1.0, new), (-share, vector))
        if share * share > _CANCELLATION * square:
            rest = new.dot(vector)
            new.combine((1.0, new), (-rest, vector))
            share += rest
        square -= share * share
        coefficients.append(share)
    return coefficients
