"""The slow modes that a preconditioner misses, kept from one cycle of GMRES to the next.

Lumps can bridge the barrier around a trap. That leaves an eigenvalue near 0, which each cycle would
spend most of its steps on finding again. The method is that of de Sturler, "Nested Krylov Methods
Based on GCR".
"""

from __future__ import annotations

import math

from wavefront.parallel.engine import Vector
from wavefront.solvers.methods.arnoldi import Arnoldi, Term

_SLOW = 20  # a solution so many times as long as its image is mostly a slow mode
_GAINED = 0.1  # of the residual; a smaller image has lost its digits


class Deflation:
    """Up to `most` vectors, and their orthonormal `images` under the preconditioned operator."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._modes: list[Vector] = []
        self.images: list[Vector] = []

    def project(self, residual: Vector) -> list[Term]:
        """Take the images out of a residual, and return the part of the solution that does so."""
        if not self.images:
            return []
        shares = residual.dots(self.images)
        residual.combine((1.0, residual), *zip(-shares, self.images, strict=True))
        return [*zip(shares.tolist(), self._modes, strict=True)]

    def conclude(self, cycle: Arnoldi) -> list[Term]:
        """Return the solution of a cycle that was kept orthogonal to the images, plus its residual.

        Under a left preconditioner, that is one more step for free. If the solution is a slow mode,
        it is kept, in the room of the cycle's last two vectors.
        """
        (found, shares), left = cycle.solution(), cycle.residual()
        mode = found + [(-share, each) for share, each in zip(shares, self._modes, strict=True)]
        length = math.hypot(*(weight for weight, _ in found))
        gained = math.sqrt(max(cycle.first_norm**2 - cycle.norm**2, 0.0))
        slow = length > _SLOW * gained > _SLOW * _GAINED * cycle.first_norm
        if not slow or cycle.size < 2 or cycle.exhausted or len(self._modes) == self._most:
            return mode + left
        first = cycle.first_norm, left[0][1]
        image = [first, *((-weight, vector) for weight, vector in left)]
        # Each overwrites the last basis vector that it is made of.
        for kept, terms in ((self.images, image), (self._modes, mode)):
            kept.append(cycle.release(-1))
            kept[-1].combine(*((weight / gained, vector) for weight, vector in terms))
        return [(gained, self._modes[-1]), first, (-gained, self.images[-1])]

    def clear(self) -> None:
        """Forget the modes, since the preconditioner changes or is done with."""
        while self._modes:
            self._modes.pop().free()
            self.images.pop().free()
