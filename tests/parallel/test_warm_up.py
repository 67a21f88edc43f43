import subprocess
from unittest import mock

import pytest

import wavefront
from tests.support import command
from wavefront.parallel import warm_up
from wavefront.parallel.engine import Vector
from wavefront.parallel.mpi.job import Job
from wavefront.schedule import schedule
from wavefront.util import code_cache, memory

STARTS = {
    "command": lambda: command.wavefront("solve", "kanban", "-c", "K=1"),
    "library": lambda: wavefront.load("kanban", constants={"K": 1}),
}


@pytest.mark.parametrize("start", STARTS)
def test_waiting_ranks_are_given_a_warm_up_that_runs_to_its_end(start, monkeypatch):
    """It hides its own failures, and only a slower start would show that it is missing."""
    given, sums, total = [], [], Vector.sum
    monkeypatch.setattr(Job, "of", lambda comm=None, chores=(): given.append(chores) or Job.alone())
    STARTS[start]()
    monkeypatch.setattr(Vector, "sum", lambda x: sums.append(total(x)))
    made, make = [], schedule.make_schedule
    monkeypatch.setattr(schedule, "make_schedule", lambda *how: made.append(make(*how)) or made[-1])

    list(given[0])

    assert sums == [2.0]
    assert made[-1].graph.blocks == 2


@pytest.fixture
def children(monkeypatch):
    """Give this process room for a second one, and list those that it starts."""
    started, start = [], subprocess.Popen

    def noted(*arguments, **options):
        started.append(start(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", noted)
    monkeypatch.setattr(warm_up, "cores", lambda: {0, 1})
    monkeypatch.setattr(memory, "available_memory", lambda: 2**33)
    return started


def miss():
    code_cache.note_miss.cache_clear()
    code_cache.note_miss()


def test_a_second_process_starts_at_the_first_miss_and_runs_to_its_end(children):
    with warm_up.second_process():
        assert not children
        miss()
        code_cache.note_miss()
        assert [child.wait() for child in children] == [0]


def test_a_second_process_does_not_outlive_a_failed_command(children):
    with pytest.raises(KeyboardInterrupt), warm_up.second_process():
        miss()
        raise KeyboardInterrupt
    miss()

    assert [child.returncode not in (None, 0) for child in children] == [True]


@pytest.mark.parametrize(
    "lack",
    [
        mock.patch.object(warm_up, "cores", lambda: {0}),
        mock.patch.object(memory, "available_memory", lambda: 2**30),
        mock.patch.object(code_cache, "_host_folder", lambda: None),
        mock.patch("sys.executable", "/no/such/python"),
    ],
    ids=["core", "memory", "folder", "interpreter"],
)
def test_a_process_compiles_alone_for_lack_of(children, lack):
    with lack, warm_up.second_process():
        miss()

    assert not children
