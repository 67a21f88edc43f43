"""Poisson weights against decimals, from tiny means to huge ones."""

import math
from decimal import Decimal, localcontext

import numpy as np
import pytest

from wavefront.measures.transient.poisson import Poisson, weight_error


def precise_weights(mean, count, cumulative):
    with localcontext(prec=400):
        weights = [(-Decimal(mean)).exp()]
        for k in range(1, count):
            weights.append(weights[-1] * Decimal(mean) / k)
        return 1 - np.cumsum(weights) if cumulative else np.array(weights)


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("mean", [1e-200, 1e-8, 0.7, 30.0, 750.5, 4000.25])
def test_every_weight_is_relatively_accurate(mean, cumulative):
    poisson = Poisson(mean, cumulative)
    count = poisson.last + 10

    wanted = precise_weights(mean, count, cumulative).astype(float)

    np.testing.assert_allclose(poisson.weights(0, count), wanted, rtol=1e-13, atol=1e-300)


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("growth", [-0.9, -0.01, -1e-13, 0.0, 1e-4])
@pytest.mark.parametrize("jumps", [0, 300, 3900])
def test_sums_beyond_a_count_are_bracketed(jumps, growth, cumulative):
    weights = precise_weights(4000.0, 7000, cumulative)[jumps:]
    wanted = float(sum(w * (1 + Decimal(growth)) ** k for k, w in enumerate(weights)))

    low, high = Poisson(4000.0, cumulative).beyond(jumps, growth)

    error = weight_error(jumps) * wanted + 1e-300
    assert low - error <= wanted <= high + error
    assert growth < -0.5 or high - low <= error


def test_the_mode_of_a_huge_mean_follows_stirling():
    mean = 10**9
    wanted = math.exp(-1 / (12 * mean)) / math.sqrt(2 * math.pi * mean)

    assert Poisson(float(mean)).weights(mean, mean + 1)[0] == pytest.approx(wanted, rel=1e-11)
