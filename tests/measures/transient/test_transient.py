"""Time-bounded measures against closed forms and arithmetic in a hundred digits."""

import logging
import math
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from scipy import sparse

from tests.support import exact
from tests.support.checking import analysed
from tests.support.precise import exponential
from tests.support.random_chains import KINDS, random_chain
from wavefront.explicit.space import from_scipy
from wavefront.language.expressions import Label, Literal, Type
from wavefront.language.queries import Always, CumulativeReward, InstantReward, Until
from wavefront.measures.transient import uniformisation
from wavefront.measures.transient.queries import time_bounded
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import silent

TRUE, GOAL, HOLD = Literal(Type.BOOL, True), Label("goal"), Label("hold")
STEPS, SQUARES = "gs", "direct"  # the settings that force each method


def answers(space, queries, monitor=silent, **settings):
    with analysed(space) as analysis:
        return time_bounded(analysis, list(queries), Settings(**settings), monitor)


def assert_right(estimate, value, tol=1e-6):
    assert estimate.converged, estimate.note
    assert abs(Fraction(estimate.value) - Fraction(value)) <= tol * abs(value)
    if estimate.bounds:
        low, high = estimate.bounds
        assert low <= value <= high and high - low <= tol * abs(value)


@cache
def every_form(kind, seed, ticks):
    """Return a random chain, and each form of query with its answer."""
    rates = random_chain(kind, seed, size=8)
    states = np.arange(8)
    goal, hold = np.isin(states, [3, 7]), states != 5
    reward = np.random.default_rng(seed).integers(0, 5, 8) * 1.0
    t = float(np.float32(ticks / rates.sum(axis=1).max()))
    ones = np.vectorize(int, otypes=[object])
    free, held = exponential(rates, t)[0], exponential(rates, t, hold)
    stopped = exponential(rates * ~goal[:, None], t, hold | goal) @ ones(goal)
    survival = held.sum(axis=1)
    ever = np.array(exact.reach_probability(rates, states[goal], states[hold]))
    forever = 1 - np.array(exact.reach_probability(rates, states[~hold]))
    wanted = {
        InstantReward(0, t): free @ ones(reward),
        CumulativeReward(0, t): exponential(rates, t, reward=reward)[0],
        Until(HOLD, GOAL, 0.0, t): stopped[0],
        Until(HOLD, GOAL, t, t): held[0] @ ones(goal),
        Until(HOLD, GOAL, t, 2 * t): held[0] @ stopped,
        Until(HOLD, GOAL, t): held[0] @ ever,
        Always(HOLD, 0.0, t): survival[0],
        Always(HOLD, t, t): free @ ones(hold),
        Always(HOLD, t, 2 * t): free @ survival,
        Always(HOLD, t): free @ forever,
    }
    space = from_scipy(rates, labels={"goal": goal, "hold": hold}, rewards={"r": reward}, blocks=2)
    # The decimals cannot tell 1 from just below it.
    return space, {query: 1 if abs(v - 1) < 1e-60 else v for query, v in wanted.items()}


def two_states(fail=1.0, repair=3.0):
    labels, rewards = {"goal": [1], "hold": [0]}, {"down": [0.0, 1.0]}
    return from_scipy([[0, fail], [repair, 0]], labels=labels, rewards=rewards)


@pytest.mark.parametrize("method", [STEPS, SQUARES])
@pytest.mark.parametrize(
    ("kind", "ticks", "certify"),
    [(kind, 90, True) for kind in KINDS]
    + [
        ("plain", 1e-5, True),
        ("stiff", 1e-5, False),
        ("periodic", 90, False),
        ("reducible", 90, False),
    ],
)
def test_every_form_matches_high_precision(kind, ticks, method, certify):
    space, wanted = every_form(kind, 0, ticks)
    if method == STEPS and kind not in ("plain", "periodic"):  # the rest is an iterative solve
        wanted = {q: v for q, v in wanted.items() if getattr(q, "end", 0) < math.inf}

    found = answers(space, wanted, method=method, certify=certify)

    for estimate, value in zip(found, wanted.values(), strict=True):
        assert_right(estimate, value)
        assert (estimate.bounds is not None) == certify


@pytest.mark.parametrize("kind", KINDS)
def test_listed_steps_match_high_precision(kind, monkeypatch):
    monkeypatch.setattr(uniformisation, "_MANY_STEPS", 0)
    space, wanted = every_form(kind, 0, 90)
    wanted = {q: v for q, v in wanted.items() if getattr(q, "end", 0) < math.inf}

    found = answers(space, wanted, method=STEPS, certify=True)

    for estimate, value in zip(found, wanted.values(), strict=True):
        assert_right(estimate, value)


@pytest.mark.parametrize("certify", [False, True])
@pytest.mark.parametrize("kind", ["stiff", "nearly_decomposable", "bistable", "reducible"])
def test_a_small_stiff_chain_takes_few_squarings(kind, certify):
    space, wanted = every_form(kind, 1, 1e13)
    wanted = {query: value for query, value in wanted.items() if not 0 < value < 1e-250}

    found = answers(space, wanted, certify=certify, tol=1e-9)

    for estimate, value in zip(found, wanted.values(), strict=True):
        if value or estimate.exact:
            assert_right(estimate, value, 1e-9)
        assert estimate.sweeps < 120


@pytest.mark.parametrize("steps", [1, 60])
@pytest.mark.parametrize("kind", KINDS)
def test_bounds_stay_true_when_the_steps_are_cut_short(kind, steps):
    space, wanted = every_form(kind, 0, 90)

    found = answers(space, wanted, method=STEPS, certify=True, max_sweeps=steps)

    for estimate, value in zip(found, wanted.values(), strict=True):
        assert estimate.bounds[0] <= value <= estimate.bounds[1]
        assert estimate.converged or "--max-sweeps" in estimate.note


@pytest.mark.parametrize("method", [STEPS, SQUARES])
def test_tiny_probabilities_are_relatively_accurate(method):
    stages = from_scipy(sparse.eye_array(41, k=1), labels={"goal": [40]})
    erlang = math.exp(-0.01) * sum(0.01**k / math.factorial(k) for k in range(40, 60))

    early, later = answers(
        stages, [Until(TRUE, GOAL, 0.0, 0.01), Until(TRUE, GOAL, 0.005, 0.01)], method=method
    )
    (survival,) = answers(two_states(), [Always(HOLD, 0.0, 500.0)], method=method)

    assert_right(early, erlang)
    assert_right(later, erlang)
    assert_right(survival, math.exp(-500))


def test_a_value_that_underflows_is_zero_but_not_certified():
    query = Always(HOLD, 0.0, 1e5)

    (plain,) = answers(two_states(), [query])
    (proven,) = answers(two_states(), [query], certify=True)

    assert plain.converged and plain.value == 0
    assert not proven.converged and proven.bounds[0] == 0 < proven.bounds[1] < 1e-270


def test_time_zero_is_decided_by_the_initial_state():
    queries = [Until(TRUE, GOAL, 0, 0), Always(HOLD, 0, 0), CumulativeReward(0, 0)]

    found = answers(two_states(), queries, certify=True)

    assert [(e.value, e.bounds) for e in found] == [(0, (0, 0)), (1, (1, 1)), (0, (0, 0))]


def test_many_times_take_the_steps_of_the_longest_alone():
    times, steps = np.linspace(0, 2, 41).tolist(), []
    queries = [Until(Literal(Type.BOOL, True), Label("goal"), t, t) for t in times]

    found = answers(two_states(), queries, steps.append, method=STEPS)

    for estimate, time in zip(found, times, strict=True):
        assert_right(estimate, -math.expm1(-4 * time) / 4)
    assert len(steps) == found[-1].sweeps < 40


@pytest.mark.parametrize("method", [STEPS, SQUARES])
def test_intervals_with_many_starts_and_ends_are_answered_together(method):
    spans = [(3.0, 4.0), (0.5, 1.0), (0.0, 2.0), (0.5, 3.0), (1.0, 2.0), (0.5, 1.0)]
    queries = [Always(HOLD, start, end) for start, end in spans]

    found = answers(two_states(), queries, method=method, certify=True)

    for estimate, (start, end) in zip(found, spans, strict=True):
        assert_right(estimate, (3 + math.exp(-4 * start)) / 4 * math.exp(start - end))


@pytest.mark.parametrize("method", [STEPS, SQUARES])
def test_times_at_the_ends_of_the_range_of_doubles(method):
    queries = [InstantReward(0, 1.7e308), InstantReward(0, 1e-200), InstantReward(0, 5e-324)]

    longest, short, shortest = answers(two_states(), queries, method=method)

    assert_right(longest, 0.25)
    assert_right(short, 1e-200)
    assert shortest.converged and shortest.value < 1e-270


def test_steps_end_early_once_the_chain_has_provably_settled():
    queries = [InstantReward(0, 1e15), CumulativeReward(0, 1e15)]

    instant, total = answers(two_states(), queries, method=STEPS, certify=True)

    assert_right(instant, Fraction(1, 4))
    assert_right(total, Fraction(10**15, 4) - Fraction(1, 16))
    assert max(instant.sweeps, total.sweeps) < 100


def test_steps_end_early_once_failure_has_a_provably_steady_rate():
    rates = np.array([[0, 1e-3, 0], [1, 0, 1e-3], [0, 0, 0]])
    space = from_scipy(rates, labels={"goal": [2], "hold": [0, 1]})
    row = exponential(rates, 2e6)[0]

    found = answers(space, [Until(TRUE, GOAL, 0.0, 2e6), Always(HOLD, 0.0, 2e6)], method=STEPS)

    assert_right(found[0], row[2])
    assert_right(found[1], row[0] + row[1])
    assert max(estimate.sweeps for estimate in found) < 100


@pytest.mark.parametrize("certify", [False, True])
def test_steps_towards_a_late_interval_end_once_the_distribution_keeps_its_shape(certify):
    rates = np.array([[0, 1e-3, 0], [1, 0, 1e-3], [0, 0, 0]])
    space = from_scipy(rates, labels={"goal": [2], "hold": [0, 1]})
    before, after = (exponential(rates, time)[0, 2] for time in (3e5, 3e5 + 2))
    query = Until(HOLD, GOAL, 3e5, 3e5 + 2)

    (estimate,) = answers(space, [query], method=STEPS, certify=certify)

    assert_right(estimate, after - before)
    assert estimate.sweeps < 200


def test_steps_do_not_end_where_the_chain_only_seems_settled():
    """For thousands of steps the mean changes by less than the tolerance; then by far more."""
    rates = np.diag([1, 1e-5, 1e-5], 1) + np.diag([1, 0, 0], -1)
    reward = np.array([1, 1, 1, 2.0])
    space = from_scipy(rates, rewards={"r": reward})

    (estimate,) = answers(space, [InstantReward(0, 3000.0)], method=STEPS)

    assert_right(estimate, exact.dot(exponential(rates, 3000.0)[0], reward))


def test_a_case_of_hours_says_so_before_the_first_step(caplog, monkeypatch):
    monkeypatch.setattr(uniformisation, "_MOST_LISTED", 0)

    class Started(Exception):
        pass

    def stop(progress):
        raise Started

    with caplog.at_level(logging.WARNING), pytest.raises(Started):
        answers(two_states(), [InstantReward(0, 1e8)], stop, method=STEPS)

    assert "3.1e+08 steps" in caplog.text and "hours" in caplog.text


@pytest.mark.parametrize("method", [STEPS, SQUARES])
def test_a_tolerance_beyond_double_precision_is_refused(method):
    (estimate,) = answers(two_states(), [InstantReward(0, 30.0)], method=method, tol=1e-15)

    assert not estimate.converged and "beyond double precision" in estimate.note


@pytest.mark.parametrize("method", [STEPS, SQUARES])
def test_rewards_may_be_negative(method):
    space = from_scipy([[0, 1], [3, 0]], rewards={"r": [-1.0, 2.0]})
    down = -math.expm1(-2) / 4

    found = answers(space, [InstantReward(0, 0.5), CumulativeReward(0, 0.5)], method=method)

    assert_right(found[0], 3 * down - 1)
    assert_right(found[1], 3 * (0.5 - down) / 4 - 0.5)
