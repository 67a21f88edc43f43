"""Starting each point of a parameter study from the solutions of the point before."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import astuple
from typing import TYPE_CHECKING

import numpy as np

from wavefront.arrays import Floats
from wavefront.matrix.layout import Layout

if TYPE_CHECKING:
    from wavefront.parallel.vector import Vector

_MOST_ENTRIES = 25_000_000  # the vectors outlive their engine, so the first rank holds them whole


class WarmStart:
    """The last solution of each system, for as long as the layout of the states stays the same."""

    def __init__(self) -> None:
        self._layout: Layout | None = None
        self._solutions: dict[Hashable, Floats] = {}

    def recall(self, system: Hashable, x: Vector) -> bool:
        """Load the system's last solution into `x`; return False if there is none."""
        self._follow(x.layout)
        if system in self._solutions:
            x.load(self._solutions[system])
        return system in self._solutions

    def remember(self, system: Hashable, x: Vector) -> None:
        self._follow(x.layout)
        room = _MOST_ENTRIES // x.layout.states
        if room:
            self._solutions.pop(system, None)
            if len(self._solutions) == room:
                del self._solutions[next(iter(self._solutions))]
            self._solutions[system] = x.to_numpy()

    def _follow(self, layout: Layout) -> None:
        old, self._layout = self._layout, layout
        if (
            old
            and old is not layout
            and not all(map(np.array_equal, astuple(old), astuple(layout)))
        ):
            self._solutions.clear()
