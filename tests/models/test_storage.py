"""The stiff example against exact arithmetic on a chain that is written down afresh."""

from itertools import combinations_with_replacement, product

import numpy as np
import pytest

import wavefront
from tests.support import exact

DISKS = 3
SHELVES = [(w, f) for f in range(4) for w in range(DISKS - f + 1)]


def shelves():
    """Return the states of three alike shelves, as multisets, and their rates."""
    states = list(combinations_with_replacement(sorted(SHELVES), 3))
    rates = np.zeros((len(states), len(states)))
    for (source, state), k in product(enumerate(states), range(3)):
        (worn, failed), total = state[k], sum(f for _, f in state)
        new, running = DISKS - worn - failed, failed < 3
        for shelf, rate in [
            ((worn + 1, failed), running * new / 26280),
            ((worn, failed + 1), running * new / 876000),
            ((worn - 1, failed + 1), running * worn / 17520),
            ((worn, failed - 1), failed / max(total, 1) / 24),
        ]:
            if rate:
                rates[
                    source, states.index(tuple(sorted([*state[:k], shelf, *state[k + 1 :]])))
                ] += rate
    return states, rates


def test_unavailability_is_that_of_independent_shelves_and_controllers():
    states, rates = shelves()
    generator = (rates - np.diag(rates.sum(axis=1))).T
    generator[0] = 1
    masses = np.linalg.solve(generator, np.eye(len(states))[0])
    offline = sum(p for p, state in zip(masses, states, strict=True) if (0, 3) in state)
    control = np.zeros((5, 5))  # two; failing over; restarting; one; none
    control[0, 1:3] = 0.99 / 4380, 0.01 / 4380
    control[[1, 2, 3, 3, 4], [3, 3, 4, 0, 3]] = 3600, 2, 1 / 4380, 1 / 8, 1 / 8
    out = float(sum(exact.stationary(control)[k] for k in (1, 2, 4)))

    chain = wavefront.load("storage", {"K": DISKS, "buffer": 0})

    assert chain.states == len(SHELVES) ** 3 * 5
    assert chain.check('S=? [ "data_loss" ]').value == pytest.approx(offline, rel=1e-6)
    assert chain.check('S=? [ "down" ]').value == pytest.approx(offline + out - offline * out, 1e-6)


def test_time_to_data_loss_without_wear_is_exact():
    states = list(combinations_with_replacement(range(3), 3))
    rates = np.zeros((len(states) + 1, len(states) + 1))
    for (source, state), k in product(enumerate(states), range(3)):
        for step, rate in (1, (5 - state[k]) / 876000), (-1, state[k] / max(sum(state), 1) / 24):
            after = tuple(sorted([*state[:k], state[k] + step, *state[k + 1 :]]))
            rates[source, states.index(after) if after in states else -1] += rate
    expected = exact.expectation(rates, range(len(states)), [1.0] * len(rates))[0]

    chain = wavefront.load("storage", {"K": 5, "ageing": 0, "buffer": 2})

    assert chain.check('T=? [ F "data_loss" ]').value == pytest.approx(float(expected), rel=1e-11)
