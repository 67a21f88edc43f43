"""Real models through the command line: the bits survive any spreading and any interruption."""

import itertools
import signal
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from scipy import sparse

from tests.parallel.on_five_ranks.ranks import lead
from tests.support.command import wavefront
from wavefront.checking.check import check
from wavefront.checkpoint.resuming import Checkpointer
from wavefront.explicit.space import from_scipy
from wavefront.language.prism.properties import read_property
from wavefront.measures.analysis import Analysis
from wavefront.measures.transient import pruning, solver, uniformisation
from wavefront.parallel.engine import Engine
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Settings
from wavefront.solvers.multilevel import cycles

pytestmark = pytest.mark.mpi(min_size=5)

WELLS = Path(__file__).with_name("two_wells.sm")
KANBAN = "kanban", "-c", "K=2"
THROUGHPUT = *KANBAN, "-p", 'R{"throughput"}=? [ S ]'
OVERFLOW = "tandem", "-c", "n=12,rho=0.8", "-p", 'T=? [ F "down" ]'
JOBS = {
    **{name: (*THROUGHPUT, "--method", name) for name in ("gs", "sor", "bgs", "gmr", "jacobi")},
    "auto": (*THROUGHPUT, "--anchors", 0),
    "bfs": (*THROUGHPUT, "--method", "sor", "--order", "bfs"),
    "greedy": (*THROUGHPUT, "--method", "gs", "--colouring", "greedy"),
    "derivative": (*THROUGHPUT, "--method", "gs", "--derivative", "arrival"),
    "bounds": (*THROUGHPUT, "--method", "gs", "--certify"),
    "time to failure": (*OVERFLOW, "--method", "sor"),
    "time to failure, bounds": (*OVERFLOW, "--method", "gmr", "--certify"),
    "reachability": (*KANBAN, "-p", "P=? [ cards4<2 U cards2=2 ]", "--method", "bgs"),
    "transient": (*KANBAN, "-p", 'R{"output"}=? [ C<=9 ]', "-p", "P=? [ F[2,9] cards4=2 ]"),
    "krylov": (*KANBAN, "-p", "P=? [ F<=9 cards4=2 ]", "--method", "krylov"),
    "nested": (*KANBAN, "-p", "filter(avg, T=? [ F P>0.3 [ F<=2 cards2=2 ] ])", "--method", "gs"),
    "aggregation": (WELLS, "-p", "S=? [ n<40 ]", "--method", "gs"),
    "multilevel": (*THROUGHPUT, "--method", "multilevel"),
    "multilevel, time": (*OVERFLOW, "--method", "multilevel"),
    "multilevel, derivative": (*THROUGHPUT, "--method", "multilevel", "--derivative", "arrival"),
    "study": (*THROUGHPUT, "-c", "arrival=1:1:2", "--method", "gs"),
}


def solve(ranks, *words, stop_after=None):
    """Return the outcome and the safe points that were really passed. A signal may come at one."""

    def action(job):
        passed = 0

        def safe_point(checkpointer):
            nonlocal passed
            passed += not job.replaying
            if passed == stop_after:
                signal.raise_signal(signal.SIGUSR1)
            usual(checkpointer)

        usual = Checkpointer.safe_point
        with (
            patch.object(Job, "of", lambda *_, **__: job),
            patch.object(Checkpointer, "safe_point", safe_point),
        ):
            return wavefront("solve", *words, "--blocks", 12, "--json"), passed

    return lead(ranks, action)


def answers(done):
    assert done.status == 0, done.err
    return [point["results"] for point in done.report.get("points", [done.report])]


@pytest.mark.parametrize("name", JOBS)
def test_a_job_resumes_on_other_ranks_with_the_same_bits(name, directory):
    resumed_alike((*JOBS[name], "--tol", 1e-3, "--checkpoint"), directory, 0.5)


def resumed_alike(words, directory, share):
    """Stop a job after this share of its safe points, and return its answers."""
    unbroken, points = solve(1, *words, directory / "unbroken")

    stop = int(share * points)
    stopped, _ = solve(3, *words, directory, "--transport", "messages", stop_after=stop)
    resumed, rest = solve(2, *words, directory)

    assert (stopped.status, stopped.out) == (75, "")
    assert answers(resumed) == answers(unbroken)
    assert rest == points - stop and "warning" not in resumed.err
    return answers(resumed)


@pytest.mark.parametrize(("pruned_from", "shown"), [(np.inf, "chebyshev"), (0, "likeliest")])
def test_so_do_the_methods_for_large_chains(pruned_from, shown, directory, monkeypatch):
    monkeypatch.setattr(solver, "_SERIES_SECONDS", 0)
    monkeypatch.setattr(solver, "_SERIES_GAIN", 1)
    monkeypatch.setattr(solver, "PRUNING_SECONDS", pruned_from)
    monkeypatch.setattr(solver, "MOST_STATES", 0)
    monkeypatch.setattr(uniformisation, "_MOST_LISTED", 0)
    monkeypatch.setattr(pruning, "MOST_KEPT", 1)
    words = WELLS.with_name("walk.sm"), "-p", "P=? [ F<=80 x+y=25 ]", "--tol", 1e-3

    assert shown in str(resumed_alike((*words, "--checkpoint"), directory, 0.9))


def test_the_exported_vector_has_the_same_bits_however_it_is_spread(directory):
    def exported(ranks, *words):
        path = directory / "vector.npy"
        fms = "fms", "-c", "K=2", "--method", "gs", "--stop", "relative", "--tol", 0.3
        answers(solve(ranks, *fms, "--export", path, *words)[0])
        return lead(1, lambda _: path.read_bytes())

    expected = exported(1)
    transports = [(), ("--transport", "messages"), ("--transport", "messages", "--cache-mb", 1e-3)]
    ways = itertools.product(("locality", "cost", "cyclic"), transports)
    for ranks, (balance, transport) in zip(itertools.cycle((2, 3, 5, 3)), ways):
        assert exported(ranks, "--balance", balance, *transport) == expected


@pytest.mark.parametrize(
    "change",
    [("-c", "arrival=2"), ("--tol", 1e-7), ("--colouring", "greedy"), ("-p", "S=? [true]")],
)
def test_another_job_is_refused(change, directory):
    words = *JOBS["gs"], "--checkpoint", directory
    solve(1, *words, stop_after=1)

    done, _ = solve(2, *words, *change)

    assert (done.status, done.out, done.err.count("another job")) == (2, "", 1)


def test_ranks_agree_on_second_visits_where_the_first_holds_the_next_level(monkeypatch):
    """The coarse chains of a random graph keep most of its transitions, so none is cheap."""
    monkeypatch.setattr(cycles, "REVISITED", 1)
    monkeypatch.setattr(cycles, "_SPARED", np.inf)
    random, size = np.random.default_rng(0), 600
    source = np.tile(np.arange(size), 4)
    target = (source + np.r_[np.ones(size, int), random.integers(1, size, 3 * size)]) % size
    rates = sparse.coo_array((random.uniform(1, 2, len(source)), (source, target)))
    generator = rates.toarray() - np.diag(rates.sum(axis=1))
    wanted = np.linalg.solve(generator.T + 1, np.ones(size))[:100].sum()

    def action(job):
        space = from_scipy(rates, labels={"low": range(100)}, blocks=12)
        with Engine(job, space.rates) as engine, Analysis(space, engine) as analysis:
            asked = [read_property('S=? [ "low" ]', space.scope)]
            return check(analysis, asked, Settings(method="multilevel"))[0].value

    assert lead(3, action) == lead(1, action) == pytest.approx(wanted, rel=1e-6)
