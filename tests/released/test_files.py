"""The checkpoints and the profile that release 0.1.0 wrote still open, and their work is kept."""

import dataclasses
import json
import shutil
import sys
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

from tests.released.jobs import JOBS
from tests.support.command import queue_distribution, wavefront
from wavefront.checkpoint import resuming
from wavefront.cli import identity
from wavefront.cluster.profile import load_profile
from wavefront.parallel.workers import Workers
from wavefront.settings import Settings

HERE = Path(__file__).parent
ITERATIVE = ["long-run", "time-to-failure", "study"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(HERE / "checkpoints", tmp_path, dirs_exist_ok=True)
    shutil.copy(HERE / "pair.sm", tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def solve(monkeypatch):
    """Run a job. The outcome's `swept` counts the passes over the matrix that were really made."""
    sweep, counts = Workers.sweep, []

    def counted(workers, task, kind, sweeps):
        counts.append(sweeps)
        return sweep(workers, task, kind, sweeps)

    def run(name, *more, resume=True):
        counts.clear()
        words = *JOBS[name][0], *more, *["--checkpoint", name] * resume
        done = wavefront("solve", "pair.sm", "--json", *words)
        done.swept = sum(counts)
        return done

    monkeypatch.setattr(Workers, "sweep", counted)
    return run


def queue(arrive, serve):
    rates = np.diag([float(arrive)] * 7, 1) + np.diag([float(serve)] * 7, -1)
    return rates - np.diag(rates.sum(axis=1))


def right_values(name):
    if name in ("long-run", "study"):
        return [
            queue_distribution(7, arrive)[-1] for arrive in ((1, 2) if name == "study" else [1])
        ]
    if name == "time-to-failure":
        both = np.kron(queue(1, 2), np.eye(8)) + np.kron(np.eye(8), queue(1, 1))
        up = np.add.outer(range(8), range(8)).ravel() < 7
        return np.linalg.solve(-both[up][:, up], np.ones(up.sum()))[:1]
    absorbing = queue(1, 2) * (np.arange(8) < 7)[:, None]
    return [expm(absorbing * (8 if name == "time-bounded" else 64))[0, -1]]


def assert_right(done, name):
    assert done.status == 0, done.err
    points = done.report.get("points", [done.report])
    values = [point["results"][0]["value"] for point in points]
    assert values == pytest.approx(right_values(name), rel=2e-6)


def take_other_steps(monkeypatch):
    """Be a release that starts with one more step, and has made five more solves by then."""
    begin = resuming.Checkpointer.begin

    def later(checkpointer, system, x):
        x.extremes()
        checkpointer._solves += 5
        begin(checkpointer, system, x)

    monkeypatch.setattr(resuming.Checkpointer, "begin", later)


@pytest.mark.parametrize("name", [*ITERATIVE, "time-bounded"])
def test_a_released_checkpoint_saves_its_sweeps(name, solve):
    resumed, fresh = solve(name), solve(name, resume=False)

    assert_right(resumed, name)
    assert resumed.swept <= fresh.swept - 45


@pytest.mark.parametrize("name", ["long-run", "time-bounded", "long-time"])
def test_a_released_journal_is_replayed_whatever_the_classes_are_called(
    name, solve, monkeypatch, request
):
    solve(name, resume=False)  # imports all that it needs
    modules = [module for key, module in sys.modules.items() if key.startswith("wavefront.")]
    tasks = {each for module in modules for each in vars(module).values() if is_task(each)}
    for number, task in enumerate(tasks):
        request.addfinalizer(partial(setattr, task, "__name__", task.__name__))
        task.__name__ = f"Renamed{number}"
        backwards = dict(reversed(task.__dataclass_fields__.items()))
        monkeypatch.setattr(task, "__dataclass_fields__", backwards)

    done = solve(name)

    assert len(tasks) > 10 and "Resumed from" in done.err
    assert_right(done, name)


def is_task(kind):
    return dataclasses.is_dataclass(kind) and isinstance(getattr(kind, "question", 0), property)


@pytest.mark.parametrize("name", ITERATIVE)
def test_the_iterate_is_kept_when_the_journal_no_longer_fits(name, solve, monkeypatch):
    take_other_steps(monkeypatch)

    resumed, fresh = solve(name), solve(name, resume=False)

    assert "takes other steps" in resumed.err
    assert_right(resumed, name)
    assert resumed.swept <= fresh.swept - 30


def test_the_iterate_outlives_the_checkpoints_before_its_solve(solve, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    take_other_steps(monkeypatch)
    shutil.copytree("study", "copy")

    often = solve("study", "--checkpoint-every", 0)
    shutil.rmtree("study")
    shutil.move("copy", "study")

    assert often.swept == solve("study").swept < solve("study", resume=False).swept


def test_a_time_bounded_job_starts_afresh_when_its_journal_no_longer_fits(solve, monkeypatch):
    monkeypatch.setattr("wavefront.measures.transient.uniformisation._MARGINS", (1.5,))

    done = solve("time-bounded")

    assert "takes other steps" in done.err
    assert_right(done, "time-bounded")


def test_a_new_setting_counts_only_once_it_is_used(solve, monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Renamed(Settings):
        novelty: int = 0

    def chosen(kind, arguments):
        found = released(Settings if kind is Renamed else kind, arguments)
        return Renamed(**dataclasses.asdict(found), novelty=novelty) if kind is Renamed else found

    released = identity.chosen
    monkeypatch.setattr(identity, "Settings", Renamed)
    monkeypatch.setattr(identity, "chosen", chosen)

    novelty = 3
    assert "written without --novelty 3" in solve("long-run").err
    novelty = 0
    assert_right(solve("long-run"), "long-run")


def test_mean_times_make_another_job():
    Path("times.csv").write_text("up,down,30\ndown,up,10\n")
    words = ["solve", "times.csv", "--checkpoint", "saved"]
    digests = []

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(resuming, "checkpointed", lambda *given: digests.append(given[3]))
        wavefront(*words)
        wavefront(*words, "--mean-times")

    assert len(set(digests)) == 2


def test_an_export_may_be_added_to_a_released_job(solve):
    resumed = solve("long-run", "--export", "pi.npy")

    assert_right(resumed, "long-run")
    assert np.load("pi.npy") == pytest.approx(np.repeat(queue_distribution(7) / 8, 8), abs=2e-6)
    assert resumed.swept < solve("long-run", "--export", "pi.npy", resume=False).swept - 45


@pytest.mark.parametrize(
    ("words", "difference"),
    [
        (["-c", "N=7", "--method", "gs", "--tol", "1e-9"], "without --tol 1e-09"),
        (["-c", "N=7", "--method", "sor", "--export", "pi.npy"], "with --method gs, not --method"),
        (["-c", "N=6", "--method", "gs"], "with -c N=7, not -c N=6"),
        (["-c", "N=7,arrive=3", "--method", "gs"], "without -c arrive=3"),
        (["-c", "N=7", "--method", "gs", "-p", "S=? [ a=0 ]"], "without -p 'S=? [ a=0 ]'"),
        (["-c", "N=6", "--method", "sor"], "for another model, or for other constants"),
    ],
)
def test_one_difference_from_a_released_job_is_named(words, difference):
    full = "-p", 'S=? [ "full" ]'
    done = wavefront("solve", "pair.sm", *full, *words, "--checkpoint", "long-run")

    assert done.status == 2 and f"written {difference}" in done.err


def test_every_released_option_gives_its_released_digest():
    Path("pump.tra").write_text("2 2\n0 1 1\n1 0 2\n")
    Path("pump.lab").write_text('0="init" 1="up"\n0: 0 1\n')
    Path("pump.csv").write_text("0,1\n2,0\n")
    Path("cost.csv").write_text("cost\n1\n2\n")
    Path("pair.props").write_text('// é\nS=? [ "full" ]\n', encoding="utf-8")
    found = {}

    def note(job, action, directory, digest, *rest):
        found[directory] = digest

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(resuming, "checkpointed", note)
        released = json.loads((HERE / "digests.json").read_text())
        for words in released:
            wavefront("solve", *words.split(), "--checkpoint", words)

    assert found == released


def test_a_released_profile_is_read_in_full_and_plans_a_job():
    path = str(HERE / "profile.toml")
    written = tomllib.loads(Path(path).read_text())

    read = tomllib.loads(load_profile(path).to_toml())
    done = wavefront("plan", "pair.sm", "--cluster", path, "--json")

    for table in "hosts", "core", "jobs":
        assert written[table].items() <= read[table].items()
    assert (done.status, done.report["ranks"]) == (0, written["hosts"]["cores"])
