"""Tuned SOR, GMR and block Gauss-Seidel, as Suñé, Domingo and Carrasco (2000) describe them."""

import math
import signal
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose

import wavefront
from tests.support import exact
from tests.support.command import python
from tests.support.problems import Bench
from tests.support.random_chains import random_chain
from wavefront.checkpoint.resuming import checkpointed
from wavefront.errors import CheckpointedError, TooLargeError
from wavefront.explicit.space import from_scipy
from wavefront.kernels.bgs import tile_factors
from wavefront.parallel.engine import Engine
from wavefront.parallel.mpi.job import Job
from wavefront.schedule import schedule
from wavefront.settings import Settings
from wavefront.solvers.methods.gmr import Gmr
from wavefront.solvers.methods.tuned_sor import TunedSor
from wavefront.solvers.problem import Reason
from wavefront.solvers.solve import vectors_needed
from wavefront.util import memory

METHODS = ("sor", "gmr", "bgs")
PAPER = {"order": "bfs", "stop": "measure", "tol": 1e-8}


def line(size, up=1.0, down=1.0):
    return np.diag(np.full(size - 1, up), 1) + np.diag(np.full(size - 1, down), -1)


def bench_of(rates, blocks=3):
    return Bench(from_scipy(rates, blocks=blocks))


@pytest.mark.parametrize("kind", ["plain", "periodic"])
@pytest.mark.parametrize("method", METHODS)
def test_each_kind_of_system_is_solved_as_in_exact_arithmetic(method, kind):
    rates = random_chain(kind, seed=1, size=18)
    bench, inside, given = bench_of(rates), np.arange(18) < 17, np.arange(18) % 3 * 1.0
    given[~inside] = 0
    times = bench.problem(states=inside, given=given, closed=False)
    for problem, wanted in (
        (bench.problem(), exact.stationary(rates)),
        (times, exact.occupation(rates, range(17), given)),
    ):
        solution, x = bench.solve(problem, method=method, tol=1e-10)
        assert solution.converged, solution.note
        assert_allclose(x, np.array(wanted, float), rtol=1e-7)
    assert not bench.engine.vectors


@pytest.mark.parametrize(
    ("model", "constants", "options", "printed"),
    [
        ("ftdb6", {"cov": 0.9}, {"method": "gs", "anchors": 0}, 804),
        ("ftdb6", {"cov": 0.9}, {"method": "sor", "anchors": 0}, 153),
        ("ftdb6", {"cov": 0.99}, {"method": "sor", "anchors": 0}, 385),
        ("ftdb6", {"cov": 0.99}, {"method": "gmr", "anchors": 0}, 8),
        ("ftdb6", {"cov": 0.9}, {"method": "sor", "anchors": 1}, 13),
        ("ftdb6_erlang", {"cov": 0.99, "K": 3, "period": 0.1}, {"method": "gmr", "anchors": 0}, 87),
    ],
)
def test_the_published_counts_come_out(model, constants, options, printed):
    with wavefront.load(model, constants) as chain:
        result = chain.check('T=? [ F "down" ]', **PAPER, **options)
    assert result.sweeps == pytest.approx(printed, rel=0.01)


@pytest.mark.parametrize("order", ["bfs", "auto"])
def test_blocks_along_a_fast_clock_spare_thousands_of_sweeps(order):
    options = {**PAPER, "order": order, "method": "bgs", "bgs_variable": "k"}
    with wavefront.load("ftdb3_erlang", {"cov": 0.99, "K": 3, "period": 0.01}) as chain:
        result = chain.check('S=? [ "down" ]', **options)
    assert result.value == pytest.approx(2.230745534555e-06, rel=1e-7)
    assert result.sweeps <= 25  # Gauss-Seidel takes 12,632


def test_the_tuner_comes_near_youngs_optimal_omega():
    inside = np.arange(62) % 61 > 0
    bench = bench_of(line(62))
    problem = bench.problem(states=inside, given=inside, closed=False)
    with bench.engine.vector() as x, closing(TunedSor(problem, x, backward=False)) as method:
        omegas = []
        while method.sweeps < 1500:
            method.advance(10)
            omegas.append(
                float((method.description + ", omega 1").split("omega ")[1].split(",")[0])
            )
    assert list(dict.fromkeys(omegas))[:9] == pytest.approx(np.arange(10, 19) / 10)
    assert omegas[-1] == pytest.approx(2 / (1 + math.sin(math.pi / 61)), abs=0.03)


def test_a_diverging_trial_is_undone():
    rates = np.roll(np.eye(40), 1, axis=1) + 0.3 * line(40)  # its spectrum is far from real
    bench, inside = bench_of(rates), np.arange(40) < 39
    problem = bench.problem(states=inside, given=np.arange(40) == 0, closed=False)
    with bench.engine.vector() as x, closing(TunedSor(problem, x, backward=True)) as method:
        while "omega" not in method.description:
            method.advance(1)
        before = x.to_numpy()
        while steps := method.advance(1):
            assert np.isfinite(steps[0].total)
            assert method.sweeps < 1000
        assert (x.to_numpy() == before).all()


def test_gmr_minimises_the_residual_over_the_preconditioned_krylov_space():
    rates = line(60, 1.0, 1.1) + 0.01 * random_chain("plain", seed=2, size=60)
    bench, given = bench_of(rates), np.arange(60) == 0
    problem = bench.problem(states=np.arange(60) < 59, given=given, closed=False)
    a = (np.diag(rates.sum(axis=1)) - rates.T)[:59, :59]
    inverse = np.linalg.inv(np.tril(a) @ np.diag(1 / np.diag(a)) @ np.triu(a))
    space = np.array([np.linalg.matrix_power(a @ inverse, k) @ given[:59] for k in range(5)]).T
    wanted = inverse @ space @ np.linalg.lstsq(a @ inverse @ space, given[:59])[0]

    with bench.engine.vector() as x, closing(Gmr(problem, x, False, Settings(**PAPER))) as method:
        method.advance(5)
        assert_allclose(x.to_numpy()[:59], wanted, rtol=1e-7)


@pytest.mark.parametrize("stop", ["error", "relative", "measure"])
def test_gmr_keeps_a_first_guess_that_is_exact(stop):
    bench = bench_of(np.roll(np.eye(4), 1, axis=1), blocks=1)
    solution, x = bench.solve(bench.problem([[1, 0, 0, 0]]), method="gmr", stop=stop)
    assert solution.converged
    assert (x == 0.25).all()


@pytest.mark.parametrize("stop", ["error", "relative", "measure"])
def test_gmr_does_not_take_a_shrinking_vector_for_the_solution(stop):
    bench, wanted = bench_of(line(12, 1e-9, 1.0)), 1e-9 ** np.arange(12)
    problem = bench.problem([np.arange(12) == 1])
    start = np.append(1.0, np.full(11, 1e-12))[::-1]
    solution, x = bench.solve(problem, start=start, method="gmr", stop=stop, order="backward")
    assert solution.converged
    assert_allclose(x[:2], wanted[:2], rtol=1e-5)


def test_gmr_finds_a_probability_far_below_the_rounding_of_the_residual():
    bench, wanted = bench_of(line(60, 1.0, 4.0)), 0.75 * 0.25 ** np.arange(60)
    solution, x = bench.solve(bench.problem([np.arange(60) == 59]), method="gmr")
    assert solution.converged
    assert x[59] == pytest.approx(wanted[59], rel=1e-5, abs=0)


def test_gmr_gives_up_when_it_cannot_finish_in_time():
    inside = np.arange(2000) < 1999
    bench = bench_of(line(2000))
    problem = bench.problem(states=inside, given=inside, closed=False)
    solution, _ = bench.solve(problem, method="gmr", stop="measure", max_sweeps=200)
    assert (solution.reason, solution.sweeps) == (Reason.STALLED, 30)
    assert bench.engine.peak_vectors == vectors_needed(2000, Settings(method="gmr"))
    assert not bench.engine.vectors


def test_gauss_seidel_finishes_where_gmr_stagnates():
    bench = bench_of(line(1000, 1.0, 2.0))
    solution, x = bench.solve(bench.problem([np.arange(1000) == 0]), method="gmr")
    assert solution.converged
    assert "gmr, then gs" in solution.note
    assert x[0] == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize("kind", ["stiff", "nearly_decomposable", "bistable"])
def test_one_block_is_solved_by_one_sweep_without_cancellation(kind):
    rates = random_chain(kind, seed=4)
    bench = bench_of(rates, blocks=1)
    _, x = bench.solve(bench.problem(), method="bgs", max_sweeps=1)
    assert_allclose(x, np.array(exact.stationary(rates), float), rtol=1e-13)


def test_factors_past_the_limit_on_work_are_refused(monkeypatch):
    monkeypatch.setattr(tile_factors, "MAX_WORK", 1000)
    bench = bench_of(1 - np.eye(20), blocks=1)
    work = sum(k * k for k in range(20))
    with pytest.raises(TooLargeError, match=f"--bgs-variable.*{work:.1e}".replace("+", ".")):
        bench.solve(bench.problem(), method="bgs")


@pytest.mark.parametrize(
    ("method", "cause"), [("gmr", "34 vectors"), ("sor", "2 vectors"), ("bgs", "tiles for bgs")]
)
def test_memory_is_refused_before_it_is_taken(method, cause, monkeypatch):
    bench = bench_of(line(1000))
    monkeypatch.setattr(memory, "_SURELY_FREE", 0)
    monkeypatch.setattr(memory, "rooms", lambda: [memory.Room(12_000, "here")])
    with pytest.raises(TooLargeError, match=cause):
        bench.solve(bench.problem(), method=method, order="forward")
    assert bench.engine.peak_vectors == 1


@pytest.mark.parametrize("method", METHODS)
def test_a_solve_that_is_stopped_and_resumed_ends_with_the_same_bits(method, tmp_path):
    space = from_scipy(line(90, 1.0, 1.2), blocks=9)

    def solved(directory, stop_after=math.inf):
        job = Job.alone()

        def monitor(progress):
            seen.append(progress.sweeps)
            if progress.sweeps > stop_after:
                signal.raise_signal(signal.SIGTERM)

        def action():
            bench = Bench(space)
            bench.engine = Engine(job, space.rates)
            solution, x = bench.solve(bench.problem(), monitor, method=method)
            return solution, x.tobytes()

        return checkpointed(job, action, directory, "job")

    seen = []
    unbroken = solved(tmp_path / "unbroken")
    with pytest.raises(CheckpointedError):
        solved(tmp_path / "broken", stop_after=seen[-1] // 2)
    assert solved(tmp_path / "broken") == unbroken


_SOLVES = """
import wavefront
from wavefront.schedule import schedule
schedule.RANK_WORK = 1e-3  # or so small a chain would be left to one rank
for transport in {}:
    with wavefront.load("tandem", dict(n=14, servers=2), blocks=8, transport=transport) as chain:
        lines = []
        for method in ("sor", "gmr", "bgs"):
            for measure in ('S=? [ "down" ]', 'T=? [ F "down" ]'):
                result = chain.check(measure, method=method, stop="measure", tol=1e-4, anchors=1)
                lines.append((result.value.hex(), result.sweeps))
        assert lines == {}, lines
"""


def test_two_ranks_give_the_same_bits(monkeypatch):
    monkeypatch.setattr(schedule, "RANK_WORK", schedule.RANK_WORK)  # restores it afterwards
    alone = {}
    exec(_SOLVES.format(["auto"], "lines"), alone)
    action = python("-c", _SOLVES.format(["auto", "messages"], alone["lines"]), ranks=2)
    assert action.status == 0, action.err
