"""A chain's memory is freed when it is dropped. The collector counts objects, and comes late."""

import gc

import pytest

import wavefront
from tests.support.command import python
from wavefront.api.session import Session
from wavefront.api.source import PropertySource, Source
from wavefront.api.study import Study, answer
from wavefront.matrix.layout import Layout
from wavefront.measures.warm import WarmStart
from wavefront.parallel.mpi.job import Job
from wavefront.parallel.storage import Storage
from wavefront.settings import Distribution, Settings
from wavefront.solvers.driver.monitor import silent
from wavefront.symbolic.store import Store

ASKED = ['S=? [ "down" ]', 'T=? [ F "down" ]', 'P=? [ F<=10 "down" ]', 'S=? [ "deadlock" ]']


@pytest.fixture
def left():
    """With the collector off, list the large objects that were made meanwhile and still exist."""
    gc.freeze()
    gc.disable()
    yield lambda: [
        type(x).__name__ for x in gc.get_objects() if type(x) in (Store, Layout, Storage)
    ]
    gc.enable()
    gc.unfreeze()


@pytest.mark.parametrize("options", [{}, {"omega": 1.1}, {"method": "sor"}, {"method": "gmr"}])
def test_a_dropped_chain_leaves_nothing(options, left):
    def use():
        chain = wavefront.load("repairman", {"lambda": 0.5})
        chain.check_all(ASKED, certify=True, **options)
        chain.check(ASKED[0], derivatives="mu", **options)
        chain.steady_state(**options).to_numpy()
        wavefront.from_matrix(chain.to_scipy()).steady_state(**options)

    use()  # the compiler keeps the arguments of the first call for a while
    before = left()
    use()

    assert left() == before


def test_a_model_of_many_commands_leaves_nothing(left):
    wavefront.load("polling", {"K": 9})
    before = left()

    assert wavefront.load("polling", {"K": 9}).states == 3 * 9 * 2**8
    assert left() == before


def test_a_study_keeps_no_chain_with_its_results_or_its_failures(left):
    def run():
        constants = {"mu": ["-1", "1", "2"], "m": ["2", "3"]}
        settings, warm = Settings(method="gs"), WarmStart()
        study = Study(
            Source("repairman"), PropertySource(ASKED), constants, settings, Distribution()
        )
        for origin, points in study.chains():
            with Session(Job.alone(), origin, Distribution(), warm) as session:
                answer(session, points, settings, silent)
        warm.close()
        return study

    run()
    before = left()
    study = run()

    assert [bool(point.failure) for point in study.points] == [True] * 2 + [False] * 4
    assert left() == before


def test_a_hundred_points_take_at_most_100_mb_more_than_one():
    script = """
import sys
from wavefront.cli.main import run
from wavefront.util.memory import peak_memory
for points in "0.01", "0.01:0.01:1":
    sys.argv[1:] = "solve", "repairman", "-q", "--csv", "-c", f"lambda={points}"
    try:
        run()
    except SystemExit as end:
        print(end.code, peak_memory(), file=sys.stderr)
"""
    done = python("-c", script)

    (first, one), (second, hundred) = (map(int, line.split()) for line in done.err.splitlines())
    assert (first, second) == (0, 0) and hundred - one <= 100e6
