"""What to do when an iteration will not finish: damp it, correct its masses, or give up."""

from __future__ import annotations

from wavefront.solvers.driver.iteration import Ending, Iteration
from wavefront.solvers.driver.stopping import NOISE
from wavefront.solvers.problem import Reason

_FIRST_LOOK = 48  # sweeps; later looks come at twice the age of the last
_AGGREGATE_AFTER = 300  # sweeps; a plateau is often mass on its way, and ends by itself
_PATIENCE = 3000  # sweeps without progress
_GROWTH = 1e40  # of a vector, over the latter half of the history


class Rescue:
    """The pilot of a named method. It leaves alone one that will finish within the limit."""

    def __init__(self) -> None:
        self._looked = 0

    def __call__(self, run: Iteration) -> Ending | None:
        if run.broken:
            return Ending(Reason.DIVERGED, "the vector overflowed or became NaN")
        history = run.history
        if run.age < self._looked:
            self._looked = 0
        if run.age < max(_FIRST_LOOK, 2 * self._looked) or history.steps < 8:
            return None
        self._looked = run.age
        needed = run.sweeps_needed()
        if needed < min(run.sweeps_left, 20 * run.age):
            return None
        if history.values[-1, -1] > _GROWTH * history.values[history.steps // 2, -1] > 0:
            return Ending(Reason.DIVERGED, "the vector grows without bound")

        rounded = history.moves[-4:, history.wanted].max() <= 32 * NOISE
        if not rounded and history.oscillates() and run.method.damp():
            run.remarks.append("damped, since the iterates cycled")
            run.forget()
            return None
        if needed < run.sweeps_left or run.age < _AGGREGATE_AFTER:
            return None
        if run.rule.guarded and any(run.aggregate([each]) for each in run.guard.remedies()):
            run.remarks.append("corrected the masses, since the sweeps stalled")
            return None
        if rounded:
            return Ending(Reason.ROUNDING, "the changes are down to rounding")
        if run.rounds and needed > 10 * run.sweeps_left and run.method.damp():
            run.forget()
        elif run.age >= _PATIENCE and history.steps_to_gain(2) > 100 * history.steps:
            return Ending(Reason.STALLED, f"no progress in {run.age // 2:,} sweeps")
        return None
