"""A long elimination reports its phases, and can be stopped in each."""

import threading

import numpy as np
import pytest

import wavefront
from tests.support.checking import analysed, space_of
from wavefront.checking.check import check
from wavefront.language.prism.properties import read_property
from wavefront.matrix.rates import Rates
from wavefront.models import BUNDLED
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Settings
from wavefront.solvers.direct import gth, watching
from wavefront.solvers.direct.watching import DONE, STOP, metered

BUSY = "S=? [ cards1>0 ]"
PHASES = ["listing", "ordering", "factorising", "substituting"]


def eliminate(monitor):
    space = space_of(BUNDLED["kanban"].text, K=2)
    with analysed(space) as analysis:
        asked, settings = [read_property(BUSY, space.scope)], Settings(method="direct")
        return check(analysis, asked, settings, monitor)[0]


def test_the_phases_reach_the_monitor_in_order():
    seen = []
    result = eliminate(seen.append)

    assert list(dict.fromkeys(progress.activity for progress in seen)) == PHASES
    assert all(0 <= progress.share <= 1 for progress in seen)
    swept = wavefront.load("kanban", {"K": 2}).check(BUSY, method="gs", tol=1e-10)
    assert result.value == pytest.approx(swept.value, rel=1e-9)


def test_an_interrupt_that_another_rank_noted_ends_the_elimination(monkeypatch):
    seen = []

    def heed_signals(job):
        if "ordering" in seen:
            raise KeyboardInterrupt

    monkeypatch.setattr(Job, "heed_signals", heed_signals)
    with pytest.raises(KeyboardInterrupt):
        eliminate(lambda progress: seen.append(progress.activity))
    assert seen[-1] == "ordering"


def test_a_watch_sees_the_work_done_and_stops_the_kernel_by_raising(monkeypatch):
    monkeypatch.setattr(watching, "_PERIOD", 0.001)

    def kernel(meter):
        meter[DONE] = 3
        while not meter[STOP]:
            pass

    def watch(phase, share):
        if share == 0.75:
            raise KeyboardInterrupt

    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        metered(kernel, 4, "phase", watch)
    assert threading.active_count() == threads


@pytest.mark.parametrize("rate", [1.0, 1e-200])
def test_each_kernel_meters_its_work_and_returns_early_when_told(rate, monkeypatch):
    shares = {}

    def measured(run, total, phase, watch):
        if phase != "ordering":  # which overwrites its input
            run(stopped := np.array([0.0, 1.0]))
            assert stopped[DONE] < total / 10
        result = run(meter := np.zeros(2))
        shares[phase.split()[0]] = meter[DONE] / total
        return result

    monkeypatch.setattr(gth, "metered", measured)
    grid = np.arange(30 * 30).reshape(30, 30)
    a = np.append(grid[1:], grid[:, 1:])
    b = np.append(grid[:-1], grid[:, :-1])
    rates = Rates(grid.size, np.append(a, b), np.append(b, a), np.full(2 * len(a), rate))

    np.testing.assert_allclose(gth.stationary(rates), 1 / grid.size, rtol=1e-12)
    assert shares == pytest.approx(dict.fromkeys(PHASES[1:], 1), abs=0.3)
