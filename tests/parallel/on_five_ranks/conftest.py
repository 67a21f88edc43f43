"""Tests that need several ranks. test_under_mpiexec.py starts them; so does

    mpiexec -n 5 python -m pytest --with-mpi tests/parallel/on_five_ranks

Every rank gets an action's result, and so passes or fails alike.
"""

from pathlib import Path

import pytest

from tests.parallel.on_five_ranks.ranks import WORLD
from wavefront.schedule import colouring, schedule
from wavefront.solvers.multilevel import cycles, domains


@pytest.fixture(autouse=True)
def small_chains_are_spread(monkeypatch):
    monkeypatch.setenv("WAVEFRONT_ALL_RANKS", "1")
    monkeypatch.setattr(schedule, "RANK_WORK", 1e-3)
    monkeypatch.setattr(schedule, "CALL_WORK", 500)
    monkeypatch.setattr(colouring, "TWISTED_WORK", 0)
    monkeypatch.setattr(domains, "SMALLEST", 100)
    monkeypatch.setattr(cycles, "COARSEST", 10)
    monkeypatch.setattr(cycles, "REVISITED", 100)
    monkeypatch.setattr(cycles, "REBALANCED", 100)


@pytest.fixture
def directory(tmp_path):
    return Path(WORLD.bcast(str(tmp_path)))
