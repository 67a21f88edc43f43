"""Long-run measures and the stationary vector, on irreducible and reducible chains."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_array

from tests.support import exact
from tests.support.checking import analysed, results, solved, space_of
from tests.support.random_chains import KINDS, random_chain
from wavefront.checking.check import check
from wavefront.explicit.space import from_scipy
from wavefront.language.prism.properties import read_property
from wavefront.measures import graph
from wavefront.measures.likeliest import most_probable
from wavefront.measures.long_run import reducible as reducible_chain
from wavefront.measures.long_run.steady import stationary
from wavefront.measures.warm import WarmStart
from wavefront.settings import Settings


def queue(size, load):
    rates = np.diag(np.full(size - 1, load), 1) + np.diag(np.ones(size - 1), -1)
    return from_scipy(rates, rewards={"length": np.arange(size)}, blocks=4)


def in_own_order(space, vector):
    values = vector.to_numpy()
    return values[np.argsort(space.positions(np.arange(len(values))))]


@pytest.mark.parametrize("kind", KINDS)
def test_auto_gives_the_exact_means(kind):
    for seed in range(3):
        rates = random_chain(kind, seed)
        reward = np.arange(len(rates)) % 4 - 1.25
        space, wanted = from_scipy(rates, rewards={"r": reward}), exact.long_run(rates)
        mean, share = results(space, "R=? [ S ]", "S=? [ state>=4 ]")
        assert mean.value == pytest.approx(exact.dot(wanted, reward), rel=1e-11)
        assert share.value == pytest.approx(sum(wanted[4:]), rel=1e-12, abs=0)


@pytest.mark.parametrize("method", ["direct", "gs"])
@pytest.mark.parametrize("kind", ["plain", "reducible"])
def test_vector_is_the_limit_from_the_initial_state(kind, method):
    converged = 0
    for seed in range(6):
        rates = random_chain(kind, seed, 12)
        with analysed(space := from_scipy(rates)) as analysis:
            found = stationary(analysis, Settings(method, tol=1e-9, max_sweeps=3000))
            if found.estimate.converged:
                converged += 1
                wanted = np.array(exact.long_run(rates), float)
                assert_allclose(in_own_order(space, found.vector), wanted, atol=1e-8)
    assert converged >= 4


def test_graph_decides_zero_and_one():
    space = from_scipy([[0, 1e-30, 0], [0, 0, 1], [0, 2, 0]])
    never, always = results(space, "S=? [ state=0 ]", "S=? [ state>0 ]", method="gs")
    assert (never.value, always.value) == (0, 1)
    assert {never.method, always.method} == {"graph"}


@pytest.mark.parametrize(("initial", "wanted"), [(0, 5.0), (1, 7.0)])
def test_initial_deadlock_keeps_its_reward(initial, wanted):
    space = from_scipy(np.zeros((2, 2)), initial, rewards={"r": [5, 7]})
    assert solved(space, "R=? [ S ]").value == wanted
    with analysed(space) as analysis:
        vector = stationary(analysis, Settings()).vector
        assert_array_equal(in_own_order(space, vector), np.arange(2) == initial)


@pytest.mark.parametrize("method", ["auto", "gs"])
def test_thousands_of_bottom_components_are_weighed(method):
    """State 0 enters pair k at rate k, and stays in the pair's odd state k times as long."""
    k = np.arange(1, 2001)
    odd, even = 2 * k - 1, 2 * k
    entries = np.r_[k, 1.0 + 0 * k, k], (np.r_[0 * k, odd, even], np.r_[odd, even, odd])
    space = from_scipy(coo_array(entries, shape=(4001, 4001)))
    wanted = np.zeros(4001)
    wanted[odd], wanted[even] = k / k.sum() * k / (k + 1), k / k.sum() / (k + 1)
    with analysed(space) as analysis:
        asked = read_property("S=? [ mod(state, 2)=0 ]", space.scope)
        (result,) = check(analysis, [asked], Settings(method), vector=True)
        vector = stationary(analysis, Settings(method)).vector
        assert_allclose(in_own_order(space, vector), wanted, rtol=1e-6)
    assert result.value == pytest.approx(wanted[even].sum(), rel=1e-6)


def test_properties_and_the_vector_share_one_solve():
    space, settings, seen = queue(30, 0.5), Settings("gs"), []
    asked = [read_property(text, space.scope) for text in ("R=? [ S ]", "S=? [ state=29 ]")]
    with analysed(space) as analysis:
        length, full = check(analysis, asked, settings, seen.append, vector=True)
        reports = len(seen)
        found = stationary(analysis, settings, seen.append)
        x = in_own_order(space, found.vector)
    weights = 0.5 ** np.arange(30) / (2 - 0.5**29)
    assert_allclose(x, weights, atol=1e-6)
    assert full.value == pytest.approx(weights[-1], rel=1e-5, abs=0)
    assert length.sweeps == full.sweeps == found.estimate.sweeps >= seen[-1].sweeps
    assert len(seen) == reports


def test_warm_start_saves_sweeps_and_notices_another_state_space():
    warm, sweeps = WarmStart(), []
    for size, load in (40, 0.7), (40, 0.7001), (25, 0.7):
        with analysed(space := queue(size, load), warm) as analysis:
            (result,) = check(analysis, [read_property("R=? [ S ]", space.scope)], Settings("gs"))
        weights = load ** np.arange(size)
        assert result.value == pytest.approx(np.average(range(size), weights=weights), rel=1e-5)
        sweeps.append(result.sweeps)
    assert sweeps[1] < 0.7 * sweeps[0]


@pytest.mark.parametrize("count", [1, 7, 1000])
def test_most_probable_states_are_those_of_a_stable_sort(count):
    values = np.random.default_rng(0).integers(0, 40, 200) / 40
    with analysed(queue(200, 1.0)) as analysis, analysis.engine.vector() as x:
        x.load(values)
        indices, found = most_probable(analysis.engine, x, count)
    wanted = np.argsort(-values, kind="stable")[: min(count, np.count_nonzero(values))]
    assert_array_equal(indices, wanted)
    assert_array_equal(found, values[wanted])


def frozen_bits(count):
    """Each bit is drawn once, as 1 with chance 2/3. The last sets the load of a queue."""
    draws = "".join(f"[a{k}] step={k} -> (step'=step+1);" for k in range(count))
    bits = "".join(
        f"module bit{k} x{k} : [0..1]; [a{k}] true -> 1 : (x{k}'=0) + 2 : (x{k}'=1); endmodule\n"
        for k in range(count)
    )
    return space_of(
        f"""ctmc module start step : [0..{count}]; {draws} endmodule {bits}
        module queue q : [0..1];
          [] step={count} & q=0 -> 1+x{count - 1} : (q'=1); [] q=1 -> 4 : (q'=0);
        endmodule"""
    )


def test_a_billion_bottom_components_are_found_without_listing_them():
    space = frozen_bits(30)
    seeds = space.bottom_states()
    assert seeds.size == 2**30
    assert space.reachable(seeds, space.everything).size == 2**31


def test_components_of_a_model_are_solved_in_batches(monkeypatch):
    monkeypatch.setattr(graph, "_BATCH", 100)
    result = solved(frozen_bits(7), "S=? [ q=1 ]")
    assert result.value == pytest.approx(1 / 3 * 1 / 5 + 2 / 3 * 2 / 6, rel=1e-12)


def test_large_component_among_small_ones_is_solved_by_itself(monkeypatch):
    """State 0 leads to 20 rings of two states, and to one of ten."""
    monkeypatch.setattr(reducible_chain, "_SMALL", 4)
    rings = np.split(np.arange(1, 51), np.arange(2, 42, 2))
    rates = np.zeros((51, 51))
    for ring in rings:
        rates[ring, np.roll(ring, 1)], rates[0, ring[0]] = ring, len(ring)
    with analysed(space := from_scipy(rates)) as analysis:
        found = stationary(analysis, Settings("gs", tol=1e-9))
        wanted = np.array(exact.long_run(rates), float)
        assert_allclose(in_own_order(space, found.vector), wanted, rtol=1e-7)
