"""Which changes to a command make it another job, and how the refusal names them."""

import shlex
from pathlib import Path

import numpy as np
import pytest

from tests.support.command import QUEUE, queue_distribution, wavefront

FULL = """-p 'S=? [ "full" ]'"""
EMPTY = """-p 'S=? [ "empty" ]'"""


@pytest.fixture(autouse=True)
def unsynced(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)


def solve(words):
    saving = "--method gs --json --checkpoint saved --checkpoint-every 0"
    return wavefront("solve", *shlex.split(f"{saving} {words}"))


def saved():
    return {path: path.read_bytes() for path in Path("saved").rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("first", "second", "difference"),
    [
        ("-c serve=2.718", "-c serve=3", "with -c serve=2.718, not -c serve=3"),
        ("-c N=2:3", "-c N=2:9", "with -c N=2,3, not -c N=2,3,...,9"),
        ("-c N=2:3,serve=2:3", "-c serve=2:3,N=2:3", "with its ranges in another order"),
        ("--tol 3e-3", "-c N=4 --certify", "without -c N=4; with --tol 0.003; without --certify"),
        (FULL, EMPTY, f"with {FULL}; without {EMPTY}"),
        (f"{FULL} {EMPTY}", f"{EMPTY} {FULL}", "with its properties in another order"),
        ("--blocks 2 --export pi.npy", "--blocks 3", "with --blocks 2, not --blocks 3"),
    ],
)
def test_another_job_is_refused_with_what_differs(first, second, difference):
    solve(f"queue.sm --max-sweeps 5 {first}")
    before = saved()

    done = solve(f"queue.sm --max-sweeps 5 {second}")

    assert done.status == 2 and f"written {difference}. It is left" in done.err
    assert before and saved() == before


@pytest.mark.parametrize(
    ("model", "edited", "difference"),
    [
        ("queue.sm", "queue.sm", "for another model"),
        ("queue.sm", "queue.props", "with another property file"),
        ("queue.tra", "queue.lab", "with other files of states, labels or rewards"),
    ],
)
def test_an_edited_file_is_named(model, edited, difference):
    wavefront("info", "queue.sm", "--export-chain", "queue.tra")
    Path("queue.props").write_text('S=? [ "full" ]\n')
    solve(f"{model} --props queue.props --max-sweeps 5")
    Path(edited).write_text(Path(edited).read_text() + "\n")

    assert f"written {difference}." in solve(f"{model} --props queue.props --max-sweeps 5").err


def test_the_way_a_table_is_read_is_part_of_the_job():
    Path("pump.csv").write_text("up,down,1\ndown,up,2\n")
    solve("pump.csv --mean-times")

    assert "written with --mean-times." in solve("pump.csv").err


def test_paths_and_the_spread_over_ranks_make_no_other_job():
    Path("moved.sm").write_text(QUEUE)
    first = solve("queue.sm")

    second = solve("moved.sm --balance cyclic --transport messages --cache-mb 1")

    assert "Resumed from" in second.err and second.values == first.values


@pytest.mark.parametrize("exports", [(False, True), (True, False)])
@pytest.mark.parametrize(
    ("asked", "value"), [(FULL, queue_distribution()[-1]), ("-p 'T=? [ F n=2 ]'", 4.0)]
)
def test_an_export_may_be_added_or_dropped(exports, asked, value):
    for export in exports:
        done = solve(f"queue.sm {asked}" + " --export pi.npy" * export)

    assert (done.status, done.values) == (0, pytest.approx([value], rel=2e-6))
    assert np.load("pi.npy") == pytest.approx(queue_distribution(), abs=2e-6)
