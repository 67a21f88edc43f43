"""The bundled models against published counts and values, through the naive interpreter."""

import functools

import numpy as np
import pytest
from scipy.sparse import diags_array
from scipy.sparse.linalg import spsolve

from tests.support.naive import explore
from wavefront.errors import InputError, TooLargeError
from wavefront.language.prism.load import load_model
from wavefront.models import BUNDLED


@functools.cache
def built(name, **constants):
    model = load_model(BUNDLED[name].text_for(constants), name, constants)
    return model, explore(model)


def long_run(name, reward, **constants):
    model, chain = built(name, **constants)
    return chain.long_run_reward(model.scope.rewards.index(reward))


@pytest.mark.parametrize("name", BUNDLED)
def test_every_model_loads_with_the_defaults_that_it_lists(name):
    bundled = BUNDLED[name]
    model = load_model(bundled.text, name)
    assert list(bundled.constants) == list(model.scope.constants)
    assert 10 < len(bundled.description) <= 90


# The values are PRISM's, on the models of its benchmark suite.
@pytest.mark.parametrize(
    ("name", "size", "states", "transitions", "reward", "expected"),
    [
        ("kanban", 1, 160, 616, "throughput", 0.09258463463338247),
        ("fms", 1, 54, 155, "productivity", 13.853128336222763),
        ("fms", 2, 810, 3699, "productivity", 29.15469879965874),
        ("polling", 3, 36, 84, "waiting", 0.13080203658348433),
        ("polling", 5, 240, 800, "waiting", 0.14492709367584433),
    ],
)
def test_benchmarks_match_their_references(name, size, states, transitions, reward, expected):
    _, chain = built(name, K=size)
    assert (len(chain.states), chain.rates.nnz) == (states, transitions)
    assert long_run(name, reward, K=size) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "size", "one", "other"),
    [
        ("kanban", 1, "throughput", "output"),
        ("fms", 2, "throughput_m1", "shipped_m1"),
        ("polling", 5, "waiting", "waiting_last"),
        ("polling", 5, "served", "served_last"),
        ("reactions", 8, "made", "lost"),
    ],
)
def test_flows_balance_and_stations_are_symmetric(name, size, one, other):
    assert long_run(name, one, K=size) == pytest.approx(long_run(name, other, K=size), rel=1e-10)


@pytest.mark.parametrize("size", [1, 2, 7])
def test_polling_has_its_known_size_for_any_number_of_stations(size):
    assert len(built("polling", K=size)[1].states) == 3 * size * 2 ** (size - 1)


@pytest.mark.parametrize(
    ("size", "error"), [(0, InputError), ("2.5", InputError), (10**6, TooLargeError)]
)
def test_polling_refuses_a_senseless_size(size, error):
    with pytest.raises(error, match="K"):
        BUNDLED["polling"].text_for({"K": size})


def test_a_saved_polling_text_refuses_another_size():
    with pytest.raises(InputError, match="range"):
        load_model(BUNDLED["polling"].text, "saved.sm", {"K": 7})


def test_reactions_reach_every_mixture_that_fits():
    free = [8 - 2 * dimers for dimers in range(5)]
    mixtures = sum((n + 1) * (n + 2) * (n + 3) // 6 for n in free)
    assert len(built("reactions", K=8)[1].states) == mixtures


def test_availability_with_perfect_coverage_is_a_birth_and_death_chain():
    model, chain = built("availability", coverage=1)
    ratio = 0.001 / 0.25
    weights = np.cumprod([1, 3 * ratio, 2 * ratio, ratio])
    down = chain.stationary() @ chain.where(model.scope.labels["down"])
    assert down == pytest.approx(weights[2:].sum() / weights.sum(), rel=1e-12)


@pytest.mark.parametrize(
    ("name", "constants", "states", "expected"),
    [
        ("repairman", {}, 5, 4382708.333333),
        ("repairman_erlang2", {}, 15, 68026872.83049),
        ("repairman_3type", {}, 64, 55114184.32359),
        ("closed_network", {}, 253, 1052522.207548),
        ("tandem", {"n": 10}, 66, 443.6687851721),
    ],
)
def test_literature_models_have_their_mean_time_to_failure(name, constants, states, expected):
    model, chain = built(name, **constants)
    up = np.flatnonzero(~chain.where(model.scope.labels["down"]))
    system = (diags_array(chain.rates.sum(axis=1)) - chain.rates).tocsc()[up][:, up]
    times = dict(zip(up, spsolve(system, np.ones(len(up))), strict=True))
    assert len(chain.states) == states
    assert times[chain.initial] == pytest.approx(expected, rel=1e-7)
