"""One cycle of GMRES: an orthonormal basis of a Krylov space, and the least squares within it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from wavefront.parallel.engine import Vector

_CANCELLATION = 0.99  # a projection that takes this share of the squared norm is repeated
_INDEPENDENT = 1e-4  # of the squared norm; a smaller rest needs modified Gram-Schmidt

Term = tuple[float, Vector]


class Arnoldi:
    """A cycle of GMRES. It owns the residual that it starts from, and the vectors that it adds.

    The small problem is solved in plain Python, whose bits do not depend on a BLAS.
    """

    def __init__(self, residual: Vector, norm: float, against: Sequence[Vector] = ()) -> None:
        """The basis is kept orthogonal to some orthonormal vectors, as the residual is already."""
        residual.scale(1 / norm)
        self._against = against
        self._deflated: list[list[float]] = []  # by column: the image's share of each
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

    def extend(self, apply: Callable[[Vector, Vector], None], shifted: bool = False) -> None:
        """Add a dimension. ``apply(v, w)`` puts the operator's image of v into w.

        If `shifted`, it puts the image less v. For an operator near the identity, little of that
        cancels, so classical Gram-Schmidt serves, which takes far fewer passes over memory.
        """
        *basis, new = self._basis = [*self._basis, self._basis[0].engine.allocate()]
        apply(basis[-1], new)
        column, height = (_classical if shifted else _modified)(new, [*self._against, *basis])
        deflated, column = column[: -len(basis)], column[-len(basis) :]
        if shifted:
            column[-1] += 1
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
            self._deflated.append(deflated)

    def take(self, target: Vector) -> None:
        """Put into `target` the best combination of the basis, less what was taken before."""
        best = self._best()
        weights = [new - old for new, old in zip(best, self._taken, strict=True)]
        target.combine(*zip(weights, self._basis, strict=False))
        self._taken = best

    def solution(self) -> tuple[list[Term], list[float]]:
        """Return that combination, and its image's share of each vector that was kept out."""
        best = self._best()
        shares = [
            math.fsum(y * each[k] for y, each in zip(best, self._deflated, strict=True))
            for k in range(len(self._against))
        ]
        return [*zip(best, self._basis, strict=False)], shares

    def residual(self) -> list[Term]:
        """Return what it leaves of the residual, as a combination of the basis."""
        weights, rest = [0.0] * (self.size + 1), self._right[-1]
        for i, (cosine, sine) in reversed(list(enumerate(self._rotations))):
            weights[i + 1] = cosine * rest
            rest *= -sine
        return [*zip([rest, *weights[1:]], self._basis, strict=False)]

    def _best(self) -> list[float]:
        best = self._right[:-1]
        for j, column in reversed(list(enumerate(self._columns))):
            best[j] /= column[j]
            for i in range(j):
                best[i] -= column[i] * best[j]
        return best

    def release(self, place: int) -> Vector:
        """Hand over a vector of the basis. The cycle can then only be closed."""
        return self._basis.pop(place)

    def close(self) -> None:
        for vector in self._basis:
            vector.free()


def _classical(new: Vector, basis: list[Vector]) -> tuple[list[float], float]:
    """Make `new` orthonormal to the basis. Return its coefficients, and the norm of its rest."""
    *shares, square = new.dots([*basis, new]).tolist()
    rest = square - math.fsum(share * share for share in shares)
    if not _INDEPENDENT * square < rest < math.inf:
        return _modified(new, basis)
    height = math.sqrt(rest)
    new.combine((1 / height, new), *((-s / height, v) for s, v in zip(shares, basis, strict=True)))
    return shares, height


def _modified(new: Vector, basis: list[Vector]) -> tuple[list[float], float]:
    """Like `_classical`, but a vector at a time, and twice where much cancels."""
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
    if 0 < (height := math.sqrt(new.dot(new))) < math.inf:
        new.scale(1 / height)
    return coefficients, height
