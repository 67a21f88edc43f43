"""The drift's allowance covers its rounding, and is no larger than it need be."""

from fractions import Fraction

import numpy as np
import pytest

from tests.support.tiled_matrices import LocalVector, random_matrix
from wavefront.kernels.drift import Drift
from wavefront.kernels.operator import Operator
from wavefront.matrix.expansion import expanded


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
