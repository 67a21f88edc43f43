"""The stopping rules on sequences whose limits are known."""

from types import SimpleNamespace

import numpy as np
import pytest

from wavefront.kernels.sweep.tasks import Figures
from wavefront.solvers.stopping import EstimatedError, History, MeasureChange, RelativeChange


def history_of(errors):
    """The history of a measure that is 1 plus these errors."""
    history = History(SimpleNamespace(measures=(None,), scales=(), homogeneous=False))
    values = 1 + np.asarray(errors)
    history.extend(
        [
            Figures(value, step, step, np.array([value]), np.array([step]), step / value)
            for value, step in zip(values[1:], np.abs(np.diff(values)), strict=True)
        ]
    )
    return history


@pytest.mark.parametrize("rate", [0.6, 0.9, 0.999])
def test_estimate_is_the_error_of_a_geometric_sequence(rate):
    errors = 1e-3 * rate ** np.arange(25)
    history = history_of(errors)
    assert EstimatedError(history, 1e-6).figures() == pytest.approx(errors[-1], rel=0.01)
    assert history.rate() == pytest.approx(rate, rel=1e-3)
    assert not history.oscillates()


def test_plain_rules_see_only_the_step():
    errors = 1e-3 * 0.999 ** np.arange(25)
    history, steps = history_of(errors), -np.diff(errors) / (1 + errors[-1])
    assert RelativeChange(history, 1e-6).figures() == pytest.approx(steps[-1])
    assert MeasureChange(history, 1e-6).figures() == pytest.approx(steps[-3])


def test_slow_mode_counts_soon_after_it_surfaces():
    steps = np.arange(40)
    errors = 0.5**steps + 1e-4 * 0.9999**steps
    assert EstimatedError(history_of(errors), 1e-6).figures() > 1e-6


def test_cycle_is_never_converged():
    history = history_of(1e-8 * (-1.0) ** np.arange(40))
    assert EstimatedError(history, 1e-6).figures() > 1e-3
    assert history.oscillates()


def test_slow_mode_of_an_earlier_course_is_not_forgotten():
    errors = 1e-6 * 0.5 ** np.arange(8)
    rule = EstimatedError(history_of(errors), 1e-6)
    rule.persistence = 1000
    assert rule.figures() == pytest.approx(1000 * errors[-1], rel=0.01)
