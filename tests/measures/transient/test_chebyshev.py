"""Chebyshev's series against closed forms and squaring, and on chains that do not suit it."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson, skellam

from tests.support.checking import results, solved
from tests.support.random_chains import marked
from wavefront.measures.transient import chebyshev, solver, uniformisation
from wavefront.measures.transient.krylov import choice

WALK = np.eye(60, k=1) + 1.1 * np.eye(60, k=-1)


@pytest.fixture(autouse=True)
def large(monkeypatch):
    """Let a small chain meet the choices of a large one that is not stiff."""
    monkeypatch.setattr(solver, "MOST_STATES", 0)
    monkeypatch.setattr(solver, "_SERIES_SECONDS", 0)
    monkeypatch.setattr(uniformisation, "_MOST_LISTED", 0)
    monkeypatch.setattr(choice, "_MARGIN", math.inf)


def squared(space, *texts):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solver, "MOST_STATES", 1000)
        return [each.value for each in results(space, *texts, method="direct")]


@pytest.mark.parametrize(("ticks", "momentum"), [(0.3, 0.9), (50, 0.2), (4000, 0.97)])
def test_the_weights_are_skellams(ticks, momentum):
    weights, stays = chebyshev.walk_weights(ticks, momentum)

    counts, forward = np.arange(len(weights)), ticks / (1 + momentum)
    assert_allclose(weights, skellam.pmf(counts, forward, momentum * forward), 1e-9, 1e-30)
    assert stays @ (1 + momentum**counts) - stays[0] == pytest.approx(ticks, rel=1e-12)


@pytest.mark.parametrize(
    "form", ["R=? [ I={} ]", "R=? [ C<={} ]", 'P=? [ F<={} "goal" ]', 'P=? [ G<={} !"goal" ]']
)
def test_a_curve_takes_a_fraction_of_the_steps(form):
    space, texts = marked(WALK, range(40, 60)), [form.format(time) for time in (200, 500, 1000)]

    found = results(space, *texts)

    for each, expected in zip(found, squared(space, *texts), strict=True):
        assert each.method == "chebyshev" and each.sweeps < 2100 / 3
        assert abs(each.value / expected - 1) <= each.error_estimate + 1e-12 <= 1e-6


def test_the_ellipse_is_widened_for_a_drift(monkeypatch):
    widths, extend = [], chebyshev.Chebyshev._extend
    monkeypatch.setattr(
        chebyshev.Chebyshev,
        "_extend",
        lambda *given: widths.append(given[1].width) or extend(*given),
    )
    rates = np.eye(200, k=1) + 0.7 * np.eye(200, k=-1)
    rates[1:, 0] += 1e-3  # so that it keeps moving
    space, text = marked(rates, range(150, 200)), "R=? [ C<=1500 ]"

    found = solved(space, text)

    assert found.method == "chebyshev" and len(widths) > 1
    assert found.value == pytest.approx(squared(space, text)[0], rel=found.error_estimate)


def test_a_cycle_is_soon_left_to_uniformisation():
    found = solved(marked(np.roll(np.eye(100), 1, axis=1), [0]), "R=? [ I=1200 ]")

    assert found.value == pytest.approx(poisson.pmf(np.arange(0, 3000, 100), 1200).sum(), rel=1e-6)
    assert found.method == "uniformisation" and found.sweeps < 1.1 * 1450


def test_a_tiny_value_is_left_to_uniformisation():
    rates = np.eye(60, k=1) + 1.5 * np.eye(60, k=-1)
    space, text = marked(rates, [59]), 'P=? [ F<=600 "goal" ]'

    found = solved(space, text)

    assert found.method == "uniformisation" and found.sweeps < 1.25 * 1700
    assert found.value == pytest.approx(squared(space, text)[0], rel=1e-6, abs=0)
