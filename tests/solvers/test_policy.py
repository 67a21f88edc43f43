"""What `auto` chooses, on chains with closed forms."""

import numpy as np
import pytest

from tests.support.checking import space_of
from tests.support.problems import Bench
from wavefront.explicit.space import from_scipy
from wavefront.solvers import policy
from wavefront.solvers.driver import iteration
from wavefront.solvers.methods.sor import Sor


def queues(count, size, up, down=1.0, more=""):
    """Independent queues, and `more` modules; the measure is the first queue's length."""
    text = "".join(
        f"module q{i} n{i}:[0..{size - 1}]; [] n{i}<{size - 1} -> {up} : (n{i}'=n{i}+1);"
        f"[] n{i}>0 -> {down} : (n{i}'=n{i}-1); endmodule\n"
        for i in range(count)
    )
    bench, weights = Bench(space_of(f"ctmc {text}{more}")), (up / down) ** np.arange(size)
    length = np.repeat(np.arange(size), bench.space.layout.states // size)
    return bench, length, weights @ np.arange(size) / weights.sum()


def solved(bench, measure, wanted, **settings):
    solution, x = bench.solve(bench.problem([measure]), **settings)
    assert solution.converged, solution.note
    assert x @ measure == pytest.approx(wanted, rel=3e-6)
    assert x.min() >= 0
    return solution


@pytest.fixture
def large(monkeypatch):
    """Treat every chain as one that keeps a single vector while it can."""
    monkeypatch.setattr(policy, "MOST_EXTRAPOLATED", 0)
    monkeypatch.setattr(policy, "ALWAYS_LUMPED", 0)


def test_tuned_omega_beats_gauss_seidel_with_a_single_vector(large):
    bench, length, mean = case = queues(3, 12, 0.9)
    tuned = solved(*case)
    assert tuned.method == "sor"
    assert "omega" in tuned.note
    assert bench.engine.peak_vectors == 1
    assert tuned.sweeps < solved(bench, length, mean, method="gs").sweeps / 2


def test_a_chain_that_ranks_share_overlaps_its_sweeps_at_little_cost(large, monkeypatch):
    calls, advance = [], Sor.advance
    monkeypatch.setattr(Sor, "advance", lambda sor, n: calls.append(n) or advance(sor, n))
    case = queues(3, 6, 0.7)
    alone, before = solved(*case), len(calls)
    monkeypatch.setattr(iteration, "_QUICK", 0)

    shared = solved(*case)

    assert len(calls) - before < 0.7 * before
    assert shared.sweeps <= 1.1 * alone.sweeps


def test_extrapolation_speeds_up_a_fixed_omega_and_frees_its_vectors():
    case = queues(2, 20, 0.9)
    quick = solved(*case, omega=1.0)
    assert quick.method == "gs"
    assert "extrapolating" in quick.note
    assert not case[0].engine.vectors
    assert quick.sweeps < solved(*case, method="gs").sweeps / 2


@pytest.mark.parametrize("step", [1, -1])
def test_sweep_follows_the_flow(step, monkeypatch):
    monkeypatch.setattr(policy, "ALWAYS_LUMPED", 0)
    rates = np.roll(np.diag(np.arange(1.0, 31)), step, axis=1)
    stay = 1 / np.arange(1, 31)
    solution = solved(Bench(from_scipy(rates, blocks=1)), np.eye(30)[0], 1 / stay.sum())
    assert ("forward" if step == 1 else "backward") in solution.note
    assert solution.sweeps < 10


@pytest.mark.parametrize("method", ["auto", "gs"])
def test_sweep_that_cycles_is_cured(method):
    rates = np.roll(np.diag(np.arange(1.0, 6)), -1, axis=1)
    bench = Bench(from_scipy(rates, blocks=1))
    solved(bench, np.eye(5)[0], 60 / 137, method=method, order="forward")


def test_mass_is_moved_at_once_along_a_long_queue(large):
    assert solved(*queues(2, 150, 0.2)).sweeps < 150


def test_slow_switch_finds_its_balance_in_a_large_chain(large):
    switch = "module s b:bool; [] !b -> 1e-11 : (b'=true); [] b -> 19e-11 : (b'=false); endmodule"
    bench, length, _ = queues(2, 8, 0.5, more=switch)
    solved(bench, np.arange(len(length)) % 2, 0.05)


def test_two_wells_find_their_balance_in_a_large_chain(large):
    wells = """module w n:[0..100]; [] n<100 -> (n<40 ? 1 : 2) : (n'=n+1);
        [] n>0 -> (n<=40 ? 2 : 1) : (n'=n-1); endmodule"""
    bench, length, _ = queues(1, 5, 0.5, more=wells)
    mass = 2.0 ** np.abs(np.arange(101) - 40)
    solved(bench, np.arange(len(length)) % 101 < 40, mass[:40].sum() / mass.sum())


def test_limit_on_sweeps_is_kept_and_reported():
    bench, length, _ = queues(2, 20, 0.9)
    for limit in (1, 5, 30, 41):
        solution, _ = bench.solve(bench.problem([length]), max_sweeps=limit)
        assert (solution.converged, solution.sweeps) == (False, limit)
        assert "--max-sweeps" in solution.note
