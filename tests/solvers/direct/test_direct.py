"""Elimination against exact fractions and closed forms, in NumPy and in the compiled fronts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import exact
from tests.support.random_chains import IRREDUCIBLE, random_chain
from tests.support.tiled_matrices import random_matrix
from wavefront.matrix.expansion import expanded
from wavefront.matrix.rates import Rates, restrict
from wavefront.solvers.direct import gth


@pytest.fixture(params=["dense", "fronts"])
def either_way(request, monkeypatch):
    if request.param == "fronts":
        monkeypatch.setattr(gth, "_DENSE", 0)


def queues(*sizes, up=1.0, down=2.0):
    """Return independent queues, and the number of customers in each state."""
    states = np.arange(np.prod(sizes)).reshape(sizes)
    low = np.concatenate([np.delete(states, -1, axis).ravel() for axis in range(len(sizes))])
    high = np.concatenate([np.delete(states, 0, axis).ravel() for axis in range(len(sizes))])
    rates = Rates(states.size, np.r_[low, high], np.r_[high, low], np.repeat([up, down], len(low)))
    return rates, np.indices(sizes).sum(axis=0).ravel()


@pytest.mark.parametrize("kind", IRREDUCIBLE)
def test_every_stationary_probability_is_exact_to_rounding(kind, either_way):
    for seed in range(3):
        rates = random_chain(kind, seed)
        wanted = np.array(exact.stationary(rates), float)
        assert_allclose(gth.stationary(Rates.from_dense(rates)), wanted, rtol=1e-13)


@pytest.mark.parametrize("kind", IRREDUCIBLE)
def test_times_and_rewards_before_leaking_are_exact_to_rounding(kind, either_way):
    for seed in range(3):
        rates = random_chain(kind, seed)
        states, given = range(len(rates) - 1), np.arange(len(rates) - 1) % 3.0
        part = Rates.from_dense(rates[:-1, :-1]), rates[:-1, -1]
        for solve, oracle in (
            (gth.occupation, exact.occupation),
            (gth.expectation, exact.expectation),
        ):
            wanted = np.array(oracle(rates, states, given)[:-1], float)
            assert_allclose(solve(*part, given), wanted, rtol=1e-13)


def test_each_closed_class_is_normalised_by_itself(either_way):
    first, second = random_chain("stiff", 0, 7), random_chain("bistable", 0, 9)
    rates = np.block([[first, np.zeros((7, 9))], [np.zeros((9, 7)), second]])
    x = gth.stationary(Rates.from_dense(rates), component=np.repeat([0, 1], [7, 9]))
    wanted = np.array(exact.stationary(first) + exact.stationary(second), float)
    assert_allclose(x, wanted, rtol=1e-13)


@pytest.mark.parametrize("sizes", [(150, 150), (14, 15, 16)])
def test_thousands_of_states_get_their_product_form(sizes):
    rates, customers = queues(*sizes)
    weights = 0.5**customers
    assert_allclose(gth.stationary(rates), weights / weights.sum(), rtol=1e-12)


@pytest.mark.parametrize("size", [250, 3000])
@pytest.mark.parametrize("load", [64.0, 1 / 64])
def test_probabilities_may_span_more_than_doubles_do(size, load):
    rates, customers = queues(size, up=load, down=1.0)
    distance = size - 1 - customers if load > 1 else customers
    assert_allclose(gth.stationary(rates), 63 / 64 * 64.0**-distance, rtol=1e-12, atol=1e-300)


def test_certain_leak_has_probability_one_though_the_time_to_it_overflows():
    rates, customers = queues(2000)
    leak = 1.0 * (customers == 1999)
    chance, time = gth.earned(rates, leak, 1.0 * (customers == 0), np.array([leak, leak + 1]))
    assert chance == pytest.approx(1, rel=1e-12)
    assert time == np.inf


def test_hub_that_every_state_returns_to_keeps_the_work_linear():
    size = 20_000
    stage = np.arange(size - 1)
    value = np.repeat([1000.0, 1.0], size - 1)
    rates = Rates(size, np.r_[stage, stage + 1], np.r_[stage + 1, 0 * stage], value)
    weights = (1000 / 1001) ** np.arange(size)
    weights[-1] *= 1001
    assert gth.plan(rates).work < 100 * size
    assert_allclose(gth.stationary(rates), weights / weights.sum(), rtol=1e-10)


def test_plan_is_refused_past_the_work_allowed():
    rates, _ = queues(12, 12, 12)
    work = gth.plan(rates).work
    assert gth.plan(rates, work) is not None
    assert gth.plan(rates, work / 2) is None


@pytest.mark.parametrize("seed", range(5))
def test_restriction_agrees_with_the_expanded_matrix(seed):
    matrix = random_matrix(seed)
    whole = expanded(matrix)
    inside = np.random.default_rng(seed).random(whole.shape[0]) < 0.6
    rates, leak = restrict(matrix, np.flatnonzero(inside))
    found = np.zeros((rates.size, rates.size))
    np.add.at(found, (rates.row, rates.column), rates.value)
    assert_allclose(found, whole[inside][:, inside].toarray())
    assert_allclose(leak, whole[inside][:, ~inside].sum(axis=1))
