"""Anderson's acceleration: every few sweeps, go on from the best mix of the latest iterates.

The mix is the one whose changes cancel best in the 2-norm. It removes a few slow or unstable modes,
such as those that make a sweep cycle.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from wavefront.kernels.sweep.tasks import Figures
from wavefront.kernels.vectors import Relate
from wavefront.parallel.engine import Vector
from wavefront.solvers.methods.method import Method, joined
from wavefront.solvers.methods.sor import Stationary

_DEPTH = 4  # iterates in a mix
_RIDGE = 1e-12  # keeps the mix bounded when the changes are nearly parallel
VECTORS = 2 * _DEPTH + 1  # beside the solution


class Anderson:
    """A method with extrapolation. A step is a mix and the sweeps after it, and reports those."""

    def __init__(
        self, inner: Method, x: Vector, stride: int, least: Callable[[Figures], float] | None = None
    ) -> None:
        """With `least`, a change counts relative to x, down to the value that this returns."""
        self._least = least
        self.inner, self.x, self.stride = inner, x, stride
        self.reach = 0.0  # the longest jump so far, over the change that led to it
        self._iterates: list[Vector] = []
        self._changes: list[Vector] = []
        self._gram = np.zeros((0, 0))
        self._moved = 0.0

    @property
    def description(self) -> str:
        if not isinstance(self.inner, Stationary):
            return f"{self.inner.description}, extrapolated"
        return f"{self.inner.description}, extrapolating every {self.stride} sweeps"

    @property
    def sweeps(self) -> int:
        return self.inner.sweeps

    def advance(self, count: int) -> list[Figures]:
        x, change = self.x, self.x.engine.allocate()
        if len(self._changes) > 1:
            self._mix(change)
        if len(self._changes) == _DEPTH:
            self._iterates.pop(0).free()
            self._changes.pop(0).free()
            self._gram = self._gram[1:, 1:]
        change.combine((1.0, x))
        step = joined(self.inner.advance(min(count, self.stride)))
        change.combine((1.0, x), (-1.0, change))
        if self._least:
            x.engine.each(Relate(x.layout, change, x, self._least(step)))
        self._iterates.append(x.copy())
        self._changes.append(change)
        self._gram = np.pad(self._gram, (0, 1))
        self._gram[-1] = self._gram[:, -1] = change.dots(self._changes)
        self._moved = step.change
        return [step]

    def disturbed(self) -> None:
        for vector in (*self._iterates, *self._changes):
            vector.free()
        self._iterates, self._changes, self._gram = [], [], np.zeros((0, 0))
        self.inner.disturbed()

    def damp(self) -> bool:
        self.disturbed()
        return self.inner.damp()

    def close(self) -> None:
        self.disturbed()
        self.inner.close()

    def _mix(self, jump: Vector) -> None:
        scale = 1 / np.sqrt(np.diag(self._gram))
        gram = self._gram * scale * scale[:, None] + _RIDGE * np.eye(len(scale))
        if not np.isfinite(gram).all():
            return
        weights = scale * np.linalg.solve(gram, scale)
        weights /= weights.sum()
        weights[-1] -= 1
        if np.isfinite(weights).all() and self._moved:
            jump.combine(*zip(weights.tolist(), self._iterates, strict=True))
            self.reach = max(self.reach, jump.norm1() / self._moved)
            self.x.combine((1.0, self.x), (1.0, jump))
