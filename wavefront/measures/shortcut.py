"""When `auto` eliminates instead of iterating: once sweeps promise to cost more."""

from __future__ import annotations

from collections.abc import Sequence

from wavefront.matrix.space import StateSet
from wavefront.measures.analysis import Analysis
from wavefront.measures.elimination import Listing, listing
from wavefront.solvers.aggregation.chain import transitions_from
from wavefront.solvers.direct import gth
from wavefront.solvers.driver.monitor import Progress
from wavefront.util.arrays import Ints

# Work is in multiply-adds. Finding out how much it is costs as much as some hundred sweeps.
_AT_ONCE_TRANSITIONS, AT_ONCE_WORK = 400_000, 4e8
MOST_TRANSITIONS, MOST_BYTES = 10_000_000, 2e9
_PATIENCE = 300  # sweeps before the first look; each later one comes ten times as late
_SPARSE = 5  # transitions a state; with more, a large chain nearly always fills in
_SWEEP_WORK = 100  # what elimination may spend for each transition that was swept


class EliminateInstead(Exception):
    def __init__(self, indices: Ints, found: Listing) -> None:
        self.indices, self.found = indices, found


class Shortcut:
    """Watches the solves for some states. Each method raises EliminateInstead, or does nothing."""

    def __init__(
        self, analysis: Analysis, states: StateSet, names: Sequence[str], sweeps: int
    ) -> None:
        """`sweeps` were spent before, on other states."""
        self._analysis, self._states, self._names, self._before = analysis, states, names, sweeps
        self._transitions = transitions_from(analysis.space, states.size)
        self._patience, self._refused = _PATIENCE, 0.0

    def at_once(self) -> None:
        if self._transitions <= _AT_ONCE_TRANSITIONS:
            self._consider(AT_ONCE_WORK)

    def meanwhile(self, progress: Progress) -> None:
        spent, left = progress.sweeps - self._before, progress.sweeps_left
        if spent >= self._patience and (left is None or left > spent / 2):
            self._patience = 10 * spent
            self._consider(max(AT_ONCE_WORK, _SWEEP_WORK * spent * self._transitions))

    def before_proof(self) -> None:
        """A proof takes about the sweeps that the first look waits for. It suits dense chains."""
        if self._transitions <= _SPARSE * self._states.size:
            self._consider(max(AT_ONCE_WORK, _SWEEP_WORK * _PATIENCE * self._transitions))

    def at_last(self) -> None:
        self._consider(gth.MAX_WORK)

    def _consider(self, work: float) -> None:
        work = min(work, gth.MAX_WORK)
        if self._transitions <= MOST_TRANSITIONS and work > self._refused:
            indices = self._states.indices()
            if found := listing(self._analysis, indices, self._names, work, MOST_BYTES):
                raise EliminateInstead(indices, found)
            self._refused = work
