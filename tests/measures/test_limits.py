"""A solve that passes a limit is refused before the work that the limit is there to prevent."""

import pytest

import wavefront
from wavefront.measures import elimination, solve_log
from wavefront.parallel.engine import Engine
from wavefront.solvers.direct import gth

BUSY = "S=? [ cards1>0 ]"


def test_direct_names_the_limit_on_transitions(monkeypatch):
    chain = wavefront.load("kanban", {"K": 1})
    monkeypatch.setattr(gth, "MAX_TRANSITIONS", chain.transitions)
    assert chain.check(BUSY, method="direct").method == "direct"
    monkeypatch.setattr(gth, "MAX_TRANSITIONS", 615)
    with pytest.raises(wavefront.TooLargeError, match="limit of 615 transitions, with 616"):
        wavefront.load("kanban", {"K": 1}).check(BUSY, method="direct")


def test_direct_refuses_from_samples_only_what_passes_the_limit_on_work(monkeypatch):
    plans, plan = [], gth.plan
    monkeypatch.setattr(gth, "plan", lambda *given: plans.append(plan(*given)) or plans[-1])
    monkeypatch.setattr(elimination, "_SAMPLE", 1000)
    value = wavefront.load("kanban", {"K": 2}).check(BUSY, method="direct").value
    work = plans[-1].work

    monkeypatch.setattr(gth, "MAX_WORK", 1.01 * work)
    assert wavefront.load("kanban", {"K": 2}).check(BUSY, method="direct").value == value
    monkeypatch.setattr(gth, "MAX_WORK", work / 100)
    monkeypatch.delattr(solve_log, "direct_solver")
    with pytest.raises(wavefront.TooLargeError, match=r"limit of .* operations"):
        wavefront.load("kanban", {"K": 2}).check(BUSY, method="direct")


def test_a_method_whose_vectors_do_not_fit_allocates_none(monkeypatch):
    def require(engine, vectors):
        raise wavefront.TooLargeError(f"{vectors} vectors")

    monkeypatch.setattr(Engine, "require", require)
    monkeypatch.delattr(Engine, "allocate")
    with pytest.raises(wavefront.TooLargeError, match="34 vectors"):
        wavefront.load("kanban", {"K": 2}).check(BUSY, method="gmr")
