"""A result is right or is not converged, also where no chain can be eliminated."""

import signal
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

from tests.support import exact
from tests.support.checking import analysed, results, solved, space_of
from tests.support.random_chains import random_chain
from tests.support.treacherous import FORMS, TOL, as_if_large, case, outcomes
from wavefront.checking.check import check
from wavefront.checkpoint.resuming import Checkpointer, checkpointed
from wavefront.errors import CheckpointedError, TooLargeError
from wavefront.explicit.space import from_scipy
from wavefront.language.prism.properties import read_property
from wavefront.matrix.expansion import expanded
from wavefront.measures.analysis import Analysis
from wavefront.measures.bounds import prover
from wavefront.measures.long_run.steady import stationary
from wavefront.parallel.engine import Engine
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Settings
from wavefront.solvers import policy


@pytest.mark.parametrize("form", FORMS)
def test_treacherous_chain_gets_the_right_value_or_none(form, monkeypatch):
    as_if_large(monkeypatch)
    seen = Counter()
    for seed in range(10):
        for result, error in outcomes(case(form, seed, units=7), max_sweeps=2000):
            seen[result.converged] += 1
            if result.converged:
                assert error < 3 * TOL, (seed, result)
            else:
                assert result.evidence == "unchecked"
                assert "--" in result.note  # an option to try
    assert seen[True] >= 0.85 * seen.total()


def units(count, up, down="1", start=0, declared=""):
    """Units whose rates depend on `failed`, the sum of all variables."""
    text = f"ctmc {declared} formula failed = {'+'.join(f'x{k}' for k in range(count))};"
    for k in range(count):
        text += f"module u{k} x{k}:[0..1] init {int(k < start)};"
        text += f"[] x{k}=0 -> {up} : (x{k}'=1); [] x{k}=1 -> {down} : (x{k}'=0); endmodule\n"
    return text


def lumped(count, up, down=lambda failed: 1):
    ups = [(count - k) * up(k) for k in range(count)]
    return np.diag(ups, 1) + np.diag([k * down(k) for k in range(1, count + 1)], -1)


def cascade(growth=8.0):
    """Each failure multiplies the others' rate: recovery is quick, unless all ten units fail."""
    text = units(10, "pow(g,failed)/1048576", start=1, declared=f"const double g={growth};")
    rates = lumped(10, lambda failed: growth**failed / 2**20)
    return text, exact.reward_until(rates, [0], [1] * 11, initial=1)


def test_time_in_a_rarely_entered_trap_is_counted(monkeypatch):
    as_if_large(monkeypatch)
    text, wanted = cascade(26.0)
    (hasty,) = results(space_of(text), "T=? [ F failed=0 ]", method="gs", stop="measure")
    assert hasty.value < 0.99 * wanted
    assert hasty.evidence == "unchecked"

    result = solved(space_of(text), "T=? [ F failed=0 ]")

    assert result.evidence == "proven"
    assert result.bounds[0] <= wanted <= result.bounds[1]
    assert result.value == pytest.approx(float(wanted), rel=TOL)


def test_fast_queue_does_not_hide_the_time_to_failure_of_slow_disks(monkeypatch):
    as_if_large(monkeypatch)
    queue = """module queue q:[0..12]; [] q<12 -> 3600000 : (q'=q+1);
        [] q>0 -> 7200000*(7-failed)/7 : (q'=q-1); endmodule"""
    text = units(6, "1/131072", "1/128/failed") + queue
    rates = lumped(6, lambda _: 2**-17, lambda failed: 2**-7 / failed)

    result = solved(space_of(text), "T=? [ F failed=3 ]")

    assert result.value == pytest.approx(float(exact.reward_until(rates, [3], [1] * 7)), rel=TOL)


def test_derivative_is_right_or_withheld_where_the_sweeps_miss_a_trap(monkeypatch):
    as_if_large(monkeypatch)
    (result,) = results(
        space_of(cascade(26.0)[0]), "T=? [ F failed=0 ]", derivatives=("g",), max_sweeps=500
    )
    step = 2.0**-20
    slope = (cascade(26 + step)[1] - cascade(26 - step)[1]) / Fraction(2 * step)
    if result.converged:
        assert result.derivatives["g"] == pytest.approx(float(slope), rel=1e-5)
    else:
        assert "--" in result.note


def test_unbounded_rest_after_a_time_is_proven_too(monkeypatch):
    """From time 1e-9 on is as good as from the start."""
    as_if_large(monkeypatch)
    rates = np.zeros((5, 5))
    rates[0, [1, 3, 4]] = 2.0**-10, 1, 2.0**-12
    rates[1, 2], rates[2, [1, 4]] = 1, (1, 2.0**-40)

    result = solved(from_scipy(rates), "P=? [ F>=1e-9 state=4 ]", method="gs")

    assert result.value == pytest.approx(float(exact.reach_probability(rates, [4])[0]), rel=TOL)


# No rate is small, and the well at 10 holds few states and nearly all the mass.
WELLS = units(10, "(failed>=7 ? 16 : 1/4)", "(failed>=8 ? 1/16 : 2)")
WELL_RATES = lumped(10, lambda n: 16 if n >= 7 else 1 / 4, lambda n: 1 / 16 if n >= 8 else 2)


def test_barrier_in_a_sum_of_variables_is_noticed_and_proven(monkeypatch):
    as_if_large(monkeypatch)
    result = solved(space_of(WELLS), "S=? [ failed<5 ]")
    assert result.evidence == "proven"
    assert result.bounds[0] <= sum(exact.stationary(WELL_RATES)[:5]) <= result.bounds[1]


def test_vector_behind_a_barrier_has_the_right_masses(monkeypatch):
    as_if_large(monkeypatch)
    space = space_of(WELLS)
    with analysed(space) as analysis:
        found = stationary(analysis, Settings())
        x = found.vector.to_numpy()
    assert found.estimate.converged
    by_level = np.bincount(space.values(np.arange(len(x))).sum(axis=1), x)
    assert np.abs(by_level - np.array(exact.stationary(WELL_RATES), float)).sum() < 3 * TOL


def test_vector_is_withdrawn_if_a_proof_contradicts_it(monkeypatch):
    def unchecked(_):
        yield from ()
        return policy.Stop(policy.Reason.CONVERGED)

    as_if_large(monkeypatch)
    monkeypatch.setattr(policy.Policy, "_check", unchecked)
    rates = np.array([[0, 3, 0, 0], [3, 0, 2.0**-44, 0], [0, 0, 0, 3], [2.0**-46, 0, 3, 0]])
    space = from_scipy(rates)
    with analysed(space) as analysis:
        asked = [read_property("S=? [ state<2 ]", space.scope)]
        (result,) = check(analysis, asked, Settings(), vector=True)
        assert not analysis.stationary.estimate.converged
    assert result.value == pytest.approx(0.2, rel=TOL)


@pytest.mark.parametrize("network", [True, False])
def test_quick_chain_is_checked_with_one_vector(network, monkeypatch):
    as_if_large(monkeypatch)
    queue = (
        "module q{0} n{0}:[0..4]; [] n{0}<4 -> 1 : (n{0}'=n{0}+1); [] {1} -> 2 : (n{0}'=n{0}-1);"
    )
    serving = "n{0}>0" if network else "n{0}>0 & n0+n1<9"
    space = space_of(
        "ctmc " + " ".join(f"{queue.format(k, serving.format(k))} endmodule" for k in range(3))
    )
    assert space.queueing_network == network
    with analysed(space) as analysis:
        (result,) = check(analysis, [read_property("S=? [ n0=0 ]", space.scope)], Settings())
        assert analysis.engine.peak_vectors == 1
    assert (result.evidence, result.bounds) == ("checked", None)
    assert result.value == pytest.approx(16 / 31, rel=3 * TOL)


def test_parity_that_changes_only_at_the_top_of_a_counter_finds_its_balance(monkeypatch):
    """No variable shows the barrier, no rate is small, and the measure hardly depends on it."""
    as_if_large(monkeypatch)
    space = space_of("""ctmc module m c:[0..15]; x:[0..1]; y:[0..1]; w:[0..1];
        [] c<15 -> 1 : (c'=c+1); [] c>0 -> 4 : (c'=c-1); [] true -> 1 : (x'=1-x) & (y'=1-y);
        [] c=15 & x=0 & y=0 -> 4 : (x'=1); [] c=15 & x=1 & y=0 -> 1 : (x'=0);
        [] w=0 -> 8 : (w'=1); [] w=0 & x=0 & y=1 -> 1 : (w'=1); [] w=1 -> 8 : (w'=0); endmodule""")
    rates = expanded(space.rates).toarray()
    wanted = exact.dot(exact.stationary(rates), space.values(np.arange(len(rates)))[:, 3] * 1.0)
    assert solved(space, "S=? [ w=1 ]").value == pytest.approx(float(wanted), rel=TOL)


def test_proof_that_does_not_fit_costs_only_its_own_result(monkeypatch):
    as_if_large(monkeypatch)
    allocate = Engine.allocate

    def scarce(engine):
        if len(engine.vectors) >= 2:
            raise TooLargeError("no room")
        return allocate(engine)

    monkeypatch.setattr(Engine, "allocate", scarce)
    space = space_of(units(4, "1/2"))
    time, share = results(space, "T=? [ F failed=1 ]", "S=? [ x0=1 ]", method="gs", anchors=0)
    assert (time.converged, time.evidence) == (False, "unchecked")
    assert "no room" in time.note
    assert share.value == pytest.approx(1 / 3, rel=TOL)


def test_elimination_answers_where_the_proof_stays_wide(monkeypatch):
    monkeypatch.setattr(prover.Prover, "long_run", lambda *_: prover.Interval(0, 1))
    rates = random_chain("nearly_decomposable", 0)
    result = solved(from_scipy(rates), "S=? [ state=1 ]", omega=1.0)
    assert result.evidence == "exact"
    assert result.value == pytest.approx(float(exact.stationary(rates)[1]), rel=1e-12)


@pytest.mark.parametrize(
    ("text", "settings", "evidence"),
    [
        ("P=? [ F failed=2 ]", {}, "exact"),
        ("P=? [ F failed=2 ]", {"certify": True}, "exact"),
        ("S=? [ x0=1 ]", {}, "exact"),
        ("S=? [ x0=1 ]", {"certify": True}, "proven"),
        ("S=? [ x0=1 ]", {"method": "gs"}, "checked"),
        ("S=? [ x0=1 ]", {"method": "gs", "stop": "relative"}, "unchecked"),
        ("S=? [ x0=1 ]", {"method": "gs", "max_sweeps": 2}, "unchecked"),
        ("T=? [ F failed=3 ]", {"method": "gs"}, "proven"),
        ("T=? [ F failed=3 ]", {"method": "gs", "stop": "measure"}, "unchecked"),
        ("(T=? [ F failed=3 ]) / 24", {"method": "gs"}, "proven"),
        ("(T=? [ F failed=3 ]) * (S=? [ x0=1 ])", {"method": "gs"}, "checked"),
        ("T>1 [ F failed=3 ]", {"method": "gs"}, "proven"),
        ("S>0.1 [ x0=1 ]", {}, "exact"),
        ("S>0.1 [ x0=1 ]", {"method": "gs"}, "checked"),
        ("S>0 [ x0=1 ]", {"method": "gs", "max_sweeps": 2}, "exact"),
        ("P=? [ F<=1 failed=3 ]", {}, "checked"),
        ("P=? [ F<=1 failed=3 ]", {"certify": True}, "proven"),
    ],
)
def test_evidence_says_why_a_value_can_be_trusted(text, settings, evidence):
    (result,) = results(space_of(units(4, "1/2")), text, **settings)
    assert result.evidence == evidence
    if evidence == "proven" and not isinstance(result.value, bool):
        assert result.bounds[0] <= result.value <= result.bounds[1]


def test_vector_of_a_nearly_decomposable_chain_has_the_right_masses():
    """The vector's sum, which is all that the solve watches, is the same for any masses."""
    rates = random_chain("nearly_decomposable", 3)
    space = from_scipy(rates)
    with analysed(space) as analysis:
        found = stationary(analysis, Settings(method="gs"))
        x = found.vector.to_numpy()
    wanted = np.array(exact.stationary(rates), float)[space.positions(np.arange(len(x)))]
    assert found.estimate.evidence == "checked"
    assert np.abs(x - wanted).sum() < 3 * TOL


def test_proof_by_aggregation_resumes_from_any_safe_point(monkeypatch, tmp_path):
    as_if_large(monkeypatch)
    monkeypatch.setattr(policy, "ALWAYS_LUMPED", 10**9)
    space, job = space_of(cascade(26.0)[0]), Job.alone()
    asked = [read_property("T=? [ F failed=0 ]", space.scope)]

    def action():
        with Engine(job, space.rates) as engine, Analysis(space, engine) as analysis:
            return check(analysis, asked, Settings())

    unbroken, usual, stops = action(), Checkpointer.safe_point, 0

    def safe_point(checkpointer):
        nonlocal passed
        passed += not checkpointer.journal.replaying
        if passed == 5:
            signal.raise_signal(signal.SIGUSR1)
        usual(checkpointer)

    monkeypatch.setattr(Checkpointer, "safe_point", safe_point)
    while True:
        passed = 0
        try:
            resumed = checkpointed(job, action, tmp_path, "job")
            break
        except CheckpointedError:
            stops += 1
    assert stops > 3
    assert resumed == unbroken
