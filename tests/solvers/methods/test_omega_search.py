"""The expected trials are traced through Tables 9 to 15 of Suñé, Domingo and Carrasco."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from wavefront.solvers.methods.omega_search import search


def tried(factor, least=0.0):
    trials, omegas = search(factor(1.0), least), []
    try:
        omegas.append(next(trials))
        while True:
            omegas.append(trials.send(factor(omegas[-1])))
    except StopIteration:
        return omegas


def valley(best):
    return lambda omega: 0.5 + 0.2 * abs(omega - best)


@given(st.floats(0.01, 1.99), st.sampled_from([0.0, 1.0]))
def test_a_single_minimum_is_found_to_the_accuracy(best, least):
    omegas = tried(valley(best), least)
    assert min([1.0, *omegas], key=valley(best)) == pytest.approx(max(best, least), abs=0.0011)
    assert all(least < omega < 2 for omega in omegas)


@given(st.randoms(use_true_random=False), st.sampled_from([0.0, 1.0]))
def test_the_search_ends_within_its_interval_whatever_it_is_told(random, least):
    answers = [0.3, 0.4, 0.5, 0.6, 1.0, math.inf]
    omegas = tried(lambda omega: 0.5 if omega == 1 else random.choice(answers), least)
    assert len(omegas) < 100
    assert all(least < omega < 2 for omega in omegas)


def test_a_bracket_is_cut_by_the_golden_section():
    assert tried(valley(1.22))[:5] == pytest.approx([1.1, 1.2, 1.3, 1.1618034, 1.2381966])


def test_steps_shrink_before_an_omega_that_does_not_stabilise():
    omegas = tried(lambda omega: 1.9 - omega if omega < 1.2125 else math.inf)
    assert omegas == [1.1, 1.2, 1.3, 1.21, 1.22, 1.211, 1.212, 1.213]


@pytest.mark.parametrize(("least", "then"), [(1.0, []), (0.0, [0.9, 0.99, 0.999])])
def test_only_a_singular_system_is_searched_below_one(least, then):
    omegas = tried(lambda omega: 0.9 if omega == 1 else math.inf, least)
    assert omegas == [1.1, 1.01, 1.001, *then]


def test_a_second_minimum_ends_the_search():
    factors = {1.0: 0.9, 1.1: 0.7, 1.2: 0.8}
    assert len(tried(lambda omega: factors.get(omega, 0.95))) == 3
