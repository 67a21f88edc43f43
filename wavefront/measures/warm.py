"""Starting each point of a parameter study from the solutions of the point before."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import astuple

import numpy as np

from wavefront.matrix.layout import Layout
from wavefront.parallel.engine import Engine, Vector

_MOST_ENTRIES = 25_000_000  # the vectors outlive their engine, so the first rank holds them whole


class WarmStart:
    """The last solution of each system, for as long as the layout of the states stays the same."""

    def __init__(self) -> None:
        self._annex: Engine | None = None  # checkpoints save its vectors
        self._solutions: dict[Hashable, Vector] = {}
        self.omegas: dict[Hashable, float] = {}  # with which they were reached

    def recall(self, system: Hashable, x: Vector) -> bool:
        """Load the system's last solution into `x`; return False if there is none."""
        self._follow(x.layout)
        if system in self._solutions:
            _copy(self._solutions[system], x)
        return system in self._solutions

    def remember(self, system: Hashable, x: Vector) -> None:
        self._follow(x.layout)
        room = _MOST_ENTRIES // x.layout.states
        if room:
            self._annex = self._annex or x.engine.annex()
            if system in self._solutions or len(self._solutions) == room:
                stale = system if system in self._solutions else next(iter(self._solutions))
                self._solutions.pop(stale).free()
            self._solutions[system] = self._annex.allocate()
            _copy(x, self._solutions[system])

    def close(self) -> None:
        if self._annex:
            self._annex.close()
        self._annex, self._solutions = None, {}

    def _follow(self, layout: Layout) -> None:
        if (
            self._annex
            and self._annex.layout is not layout
            and not all(map(np.array_equal, astuple(self._annex.layout), astuple(layout)))
        ):
            self.close()


def _copy(source: Vector, target: Vector) -> None:
    source.engine.once(lambda: target.load(source.to_numpy()))
