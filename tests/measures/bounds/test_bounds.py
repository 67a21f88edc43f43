"""Proven bounds hold the exact rational answer, whatever estimate they start from."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from scipy import sparse

from tests.support import exact
from tests.support.checking import analysed, results, solved
from tests.support.random_chains import IRREDUCIBLE, KINDS, random_chain
from wavefront.errors import TooLargeError
from wavefront.explicit.space import from_scipy
from wavefront.language.expressions import Label
from wavefront.language.queries import LongRunProbability, LongRunReward, RewardUntil, Until
from wavefront.measures.bounds.certificate import certify
from wavefront.measures.estimate import Estimate
from wavefront.parallel.engine import Engine
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import silent
from wavefront.solvers.problem import Relaxation

GOAL, HOLD = Label("goal"), Label("hold")
UNKNOWN = Estimate(math.nan, None, False, "gs", 0, "not solved")


def certified(space, query, estimate=UNKNOWN, **settings):
    with analysed(space) as analysis:
        return certify(analysis, query, estimate, Settings(certify=True, **settings), silent)


def assert_holds(estimate, value, tol=None):
    low, high = estimate.bounds
    assert low <= value <= high
    assert low <= estimate.value <= high
    if tol:
        assert estimate.converged, estimate.note
    if estimate.converged:
        assert high - low <= (tol or 1e-6) * abs(value)


@cache
def questions(kind, seed):
    """Return a random chain, and the queries that its graph leaves open, with their answers."""
    rates = random_chain(kind, seed)
    size, random = len(rates), np.random.default_rng(seed)
    reward = random.integers(0, 4, size) * 2.0 ** random.integers(-10, 10, size)
    goal = [part[-1] for part in exact.bottom_components(rates)]
    hold = sorted(set(range(size)) - {size // 2})
    labels = {"goal": goal, "hold": hold, "one": goal[:1]}
    limit = exact.long_run(rates)
    answers = {
        LongRunReward(0): exact.dot(limit, reward),
        LongRunProbability(Label("one")): limit[goal[0]],
        RewardUntil(None, GOAL): exact.reward_until(rates, goal, np.ones(size)),
        RewardUntil(0, GOAL): exact.reward_until(rates, goal, reward),
        Until(HOLD, Label("one")): exact.reach_probability(rates, goal[:1], hold)[0],
    }
    space = from_scipy(rates, labels=labels, rewards={"r": reward}, blocks=3)
    return space, {query: value for query, value in answers.items() if value not in (0, 1)}


def line(up, down, **options):
    return from_scipy(sparse.diags_array([up, down], offsets=[1, -1]), **options)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_elimination_gives_narrow_bounds_on_the_exact_answer(kind, seed):
    space, answers = questions(kind, seed)
    for query, value in answers.items():
        assert_holds(certified(space, query, tol=1e-9), value, 1e-9)


@pytest.mark.parametrize("sweeps", [1, 14, 40, 300])
@pytest.mark.parametrize("kind", KINDS)
def test_sweeps_give_true_bounds_even_when_cut_short(kind, sweeps):
    space, answers = questions(kind, sweeps)
    for query, value in answers.items():
        estimate = certified(space, query, method="gs", max_sweeps=sweeps)

        assert_holds(estimate, value, 1e-6 if kind == "plain" and sweeps == 300 else None)
        assert estimate.sweeps <= sweeps


@pytest.mark.parametrize("omega", [0.7, 1.9])
@pytest.mark.parametrize("kind", IRREDUCIBLE)
def test_retracing_a_misleading_solve_gives_true_bounds(kind, omega):
    space, answers = questions(kind, 1)
    query, value = next(iter(answers.items()))
    misleading = replace(UNKNOWN, value=1.1 * float(value), relaxation=Relaxation(omega, False))

    assert_holds(certified(space, query, misleading, method="gs", max_sweeps=60), value)


def test_bounds_that_are_cut_short_say_what_to_try():
    space, answers = questions("plain", 0)

    estimate = certified(space, next(iter(answers)), method="gs", max_sweeps=2)

    assert not estimate.converged
    assert "--max-sweeps" in estimate.note


def test_a_wrong_estimate_is_moved_within_the_bounds():
    space = line([1.0], [3.0], labels={"goal": [1]})
    wrong = Estimate(0.3, 1e-9, True, "gs", 10)

    estimate = certified(space, LongRunProbability(GOAL), wrong)

    assert_holds(estimate, Fraction(1, 4), 1e-6)


def test_a_tolerance_beyond_rounding_gives_the_true_wider_bounds():
    space, answers = questions("stiff", 1)
    query, value = next(iter(answers.items()))

    estimate = certified(space, query, tol=1e-15)

    assert_holds(estimate, value)
    assert not estimate.converged and "raise --tol" in estimate.note
    assert estimate.bounds[1] - estimate.bounds[0] < 1e-11 * value


@pytest.mark.parametrize("initial", [0, 20])
@pytest.mark.parametrize(("method", "failure"), [("auto", 2.0**-20), ("gs", 2.0**-4)])
def test_tiny_unavailability_and_huge_time_to_failure_are_certified(method, failure, initial):
    size, ratio = 31, Fraction(failure)
    space = line([failure] * (size - 1), [1.0] * (size - 1), labels={"goal": [30]}, initial=initial)
    unavailability = ratio**30 / sum(ratio**k for k in range(size))
    time = sum(ratio ** -(j + 1) for k in range(initial, 30) for j in range(k + 1))

    if method == "auto" or initial == 0:
        assert_holds(
            certified(space, LongRunProbability(GOAL), method=method), unavailability, 1e-6
        )
        assert_holds(certified(space, RewardUntil(None, GOAL), method=method), time, 1e-6)


@pytest.mark.parametrize(
    ("depths", "tol"), [((40, 30), 1e-6), ((25, 40, 12, 30), 1e-6), ((30, 31, 60, 58, 5, 20), None)]
)
def test_wells_too_deep_for_one_double_are_bounded(depths, tol):
    """The line climbs and falls in turn, by so many steps of a factor of about 8.

    The last has wells within wells, for which the bounds need only be true.
    """
    falling = np.repeat(np.arange(len(depths)) % 2, depths)
    up, down = np.where(falling, 7.7, 1.0), np.where(falling, 1.0, 8.3)
    space = line(up, down, labels={"goal": [len(up)]})
    weights = np.cumprod([1, *(Fraction(a) / Fraction(b) for a, b in zip(up, down, strict=True))])
    time = sum(np.cumsum(weights)[:-1] / (weights[:-1] * [*map(Fraction, up)]))

    assert_holds(certified(space, LongRunProbability(GOAL)), weights[-1] / sum(weights), tol)
    assert_holds(certified(space, RewardUntil(None, GOAL)), time, tol)


def test_hundreds_of_bottom_components_are_bounded_together():
    pairs = np.arange(1, 201)
    rates = np.zeros((401, 401))
    rates[0, pairs], rates[pairs, pairs + 200], rates[pairs + 200, pairs] = 1, 1, pairs
    space = from_scipy(rates, labels={"goal": pairs + 200})

    estimate = certified(space, LongRunProbability(GOAL))

    assert_holds(estimate, sum(Fraction(1, 200 * (k + 1)) for k in range(1, 201)), 1e-6)


def test_rewards_that_nearly_cancel_are_bounded_relatively():
    rates = np.zeros((5, 5))
    rates[[0, 0, 1, 2, 3, 4], [1, 3, 2, 1, 4, 3]] = 1, 1, 1, 2, 2, 1
    reward = np.array([0, 1, 4, -4, -1 + 2.0**-12])
    space = from_scipy(rates, rewards={"r": reward})

    estimate = certified(space, LongRunReward(0), method="gs")

    assert_holds(estimate, exact.dot(exact.long_run(rates), reward), 1e-6)


@pytest.fixture(scope="module")
def queues():
    """Five independent queues, too many states to eliminate at once; and the chance of no job."""
    queue = sparse.diags_array([np.ones(5), np.full(5, 2.0)], offsets=[1, -1])
    rates = queue
    for speed in (2, 3, 4, 5):
        rates = sparse.kronsum(rates, speed * queue)
    return from_scipy(rates, labels={"goal": [0]}), Fraction(32, 63) ** 5


def test_a_larger_chain_is_proven_by_sweeps_with_no_estimate(queues):
    space, value = queues

    estimate = certified(space, LongRunProbability(GOAL))

    assert_holds(estimate, value, 1e-6)
    assert 0 < estimate.sweeps < 400


def test_a_proof_takes_a_small_multiple_of_the_sweeps_of_the_plain_solve(queues):
    space, value = queues

    plain = solved(space, 'S=? [ "goal" ]', method="gs")
    proven = solved(space, 'S=? [ "goal" ]', method="gs", certify=True)

    assert_holds(proven, value, 1e-6)
    assert proven.sweeps < 3 * plain.sweeps


def test_a_solve_that_is_cut_short_still_gets_useful_bounds(queues):
    space, value = queues

    (result,) = results(space, 'S=? [ "goal" ]', certify=True, max_sweeps=24)

    assert_holds(result, value)
    assert not result.converged and result.bounds[1] < 2 * result.bounds[0]


def test_a_proof_that_does_not_fit_is_refused_before_the_first_sweep(queues, monkeypatch):
    def require(engine, vectors):
        assert not engine.peak_vectors and vectors > 4
        raise TooLargeError("no room")

    monkeypatch.setattr(Engine, "require", require)

    with pytest.raises(TooLargeError):
        results(queues[0], 'S=? [ "goal" ]', certify=True)
