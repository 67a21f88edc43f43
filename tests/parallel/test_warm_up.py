import pytest

import wavefront
from tests.support import command
from wavefront.parallel.engine import Vector
from wavefront.parallel.mpi.job import Job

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

    list(given[0])

    assert sums == [2.0]
