import pytest

from tests.support.mpi import run_on

PROLOGUE = """
import os, signal
from wavefront.parallel.team import Team
team = Team.of()
def die(team):
    if team.rank == 1:
        os.kill(os.getpid(), signal.SIGKILL)
"""


def test_on_five_ranks(tmp_path):
    plugins = ("-p", "no:cacheprovider", "-p", "no:hypothesispytest")
    tests = "tests/parallel/on_five_ranks.py"
    job = run_on(5, "-m", "pytest", "--with-mpi", "-qx", *plugins, tests)
    assert job.returncode == 0, job.stdout + job.stderr
    assert "passed" in job.stdout
    assert "skipped" not in job.stdout


@pytest.mark.parametrize(
    "script",
    [
        "team.lead(lambda: 1 / 0)",
        "team.lead(lambda: None) if team.rank == 0 else 1 / 0",
    ],
)
def test_an_uncaught_error_ends_all_ranks_with_one_message(script):
    job = run_on(2, "-c", PROLOGUE + script, timeout=60)
    assert job.returncode != 0
    assert job.stderr.count("ZeroDivisionError") == 1


def test_killing_one_rank_ends_the_job():
    job = run_on(
        2, "-c", PROLOGUE + "team.lead(lambda: team.call(2, die)); print('on' * 9)", timeout=60
    )
    assert job.returncode != 0
    assert "on" * 9 not in job.stdout
