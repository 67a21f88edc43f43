"""The drift's allowance covers its rounding, and is no larger than it need be."""

from fractions import Fraction

import numpy as np
import pytest

from tests.support.tiled_matrices import LocalVector, random_matrix
from wavefront.kernels.drift import Drift
from wavefront.kernels.operator import Operator
from wavefront.matrix.expansion import expanded
from wavefront.matrix.layout import Layout
from wavefront.matrix.tiled import Entries, TiledMatrix


def exact_drift(matrix, x):
    entries, drift = expanded(matrix).tocoo(), [Fraction(0)] * len(x)
    for i, j, rate in zip(entries.row, entries.col, entries.data, strict=True):
        drift[i] += Fraction(rate) * (Fraction(x[j]) - Fraction(x[i]))
    return drift


def run(matrix, x, total, slack):
    blocks = np.arange(matrix.layout.blocks)
    Drift(Operator(matrix), LocalVector(matrix.layout, x), total, slack).run(blocks, None)


@pytest.mark.parametrize(("seed", "level", "scale"), [(0, 0, 1), (1, 1e12, 1), (2, 0, 1e-315)])
def test_exact_drift_lies_within_an_allowance_that_ignores_the_level(seed, level, scale):
    matrix = random_matrix(seed, tiles=12)
    layout = matrix.layout
    x = level + scale * np.random.default_rng(seed).standard_normal(layout.states)
    total, slack, upper = (LocalVector(layout, np.zeros(layout.states)) for _ in range(3))

    run(matrix, x, total, slack)
    run(matrix, x, upper, upper)

    for i, drift in enumerate(exact_drift(matrix, x)):
        assert abs(Fraction(total.values[i]) - drift) <= slack.values[i]
        assert drift <= upper.values[i]
    assert slack.values.max() < 1e-11 * scale + 1e-300


def test_a_constant_vector_has_no_drift_and_no_allowance():
    matrix = random_matrix(3)
    total, slack = (LocalVector(matrix.layout, np.zeros(matrix.layout.states)) for _ in range(2))

    run(matrix, np.full(matrix.layout.states, 0.1), total, slack)

    assert not total.values.any() and not slack.values.any()


@pytest.mark.parametrize("within", [True, False], ids=["in a core", "in a chunk"])
def test_the_allowance_covers_many_rates_between_the_same_two_states(within):
    """Each of the small ones would vanish if it were added to the first."""
    rates, zero, one = np.r_[1.0, np.full(60, 1.09e-16)], np.zeros(1, int), np.ones(1)
    layout = Layout(zero, np.array([0, 2]), np.zeros(2, int), zero + 2)
    leaf = Entries(np.array([0, 61]), np.zeros(61, int), np.ones(61, int), rates, zero[:0])
    link = Entries(np.arange(2), zero, zero + (not within), one, zero)
    matrix = TiledMatrix(layout, Entries(np.arange(2), zero, zero, one, zero), link, leaf)
    total, slack = (LocalVector(layout, np.zeros(4)) for _ in range(2))

    run(matrix, [0, 1, 1, 1], total, slack)

    assert abs(Fraction(total.values[0]) - sum(map(Fraction, rates))) <= slack.values[0]
