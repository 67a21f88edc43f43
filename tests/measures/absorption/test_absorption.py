"""Time, reward and probability until a set is reached, with and without anchors."""

import math

import numpy as np
import pytest

from tests.support import exact
from tests.support.checking import analysed, results, solved, space_of
from tests.support.random_chains import KINDS, random_chain
from wavefront.errors import TooLargeError
from wavefront.explicit.space import from_scipy
from wavefront.matrix.field import Field
from wavefront.measures.absorption.acceleration import absorption_means
from wavefront.measures.reward import Reward
from wavefront.measures.solve_log import SolveLog
from wavefront.settings import Settings
from wavefront.solvers import policy
from wavefront.solvers.driver.monitor import silent


def line(up, down):
    return np.diag(up, 1) + np.diag(down, -1)


def repairman(machines, failure):
    return line(failure * np.arange(machines, 0, -1), np.ones(machines))


def far_from_start():
    """Sixty servers, of which some ten are busy: the empty state is seldom seen again."""
    return line(np.full(40, 10.0), np.arange(1.0, 41))


def time_to_last(rates):
    return float(exact.reward_until(rates, [len(rates) - 1], np.ones(len(rates))))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("settings", [{}, {"method": "gs"}, {"method": "sor", "anchors": 3}])
def test_answers_are_right_or_say_that_they_did_not_converge(kind, settings):
    converged = 0
    for seed in range(3):
        rates = random_chain(kind, seed, 12)
        reward = np.arange(12) % 3
        found = results(
            from_scipy(rates, rewards={"r": reward}, blocks=2),
            "T=? [ F state>=10 ]",
            "R=? [ F state>=4 ]",
            "P=? [ state!=5 U state=11 ]",
            "P=? [ G state!=11 ]",
            max_sweeps=2000,
            **settings,
        )
        wanted = [
            exact.reward_until(rates, [10, 11], np.ones(12)),
            exact.reward_until(rates, range(4, 12), reward),
            exact.reach_probability(rates, [11], set(range(12)) - {5})[0],
            1 - exact.reach_probability(rates, [11])[0],
        ]
        for result, value in zip(found, wanted, strict=True):
            assert result.converged or settings
            if result.converged:
                assert result.value == pytest.approx(float(value), rel=1e-5, abs=0)
                converged += 1
    assert converged >= 8


@pytest.mark.parametrize("method", ["auto", "gs"])
def test_graph_tells_an_almost_certain_failure_from_a_certain_one(method):
    space = from_scipy([[0, 1, 0, 0], [5, 0, 1, 1e-30], [0] * 4, [0] * 4])
    time, spared, certain, below = results(
        space,
        "T=? [ F state=2 ]",
        "P=? [ G state!=2 ]",
        "P=? [ F state>=2 ]",
        "P<1 [ F state=2 ]",
        method=method,
    )
    assert (time.value, time.method) == (math.inf, "graph")
    assert spared.value == pytest.approx(1e-30, rel=1e-6, abs=0)
    assert (certain.value, certain.method) == (1, "graph")
    assert below.value is True


def test_nothing_accrues_from_inside_the_target():
    assert solved(from_scipy(repairman(2, 0.1)), "T=? [ F state=0 ]").value == 0


@pytest.mark.parametrize("method", ["gs", "sor", "bgs"])
def test_one_anchor_gets_quicker_as_failures_get_rarer(method):
    sweeps = []
    for failure in 0.1, 1e-4:
        rates = repairman(4, failure)
        result = solved(from_scipy(rates), "T=? [ F state=4 ]", method=method, anchors=1)
        assert result.value == pytest.approx(time_to_last(rates), rel=1e-6)
        sweeps.append(result.sweeps)
    assert sweeps[1] <= min(sweeps[0], 20)


def test_papers_rule_without_anchors_crawls():
    space, rule = from_scipy(repairman(4, 0.01)), {"stop": "measure", "max_sweeps": 500}
    (plain,) = results(space, "T=? [ F state=4 ]", method="gs", anchors=0, **rule)
    assert (plain.converged, plain.sweeps) == (False, 500)
    assert solved(space, "T=? [ F state=4 ]", method="gs", anchors=1, **rule).sweeps < 15


@pytest.mark.parametrize("anchors", [None, 2, 5])
def test_frequent_states_become_anchors_if_the_initial_one_is_rare(anchors):
    rates = far_from_start()
    result = solved(from_scipy(rates), "T=? [ F state=40 ]", method="gs", anchors=anchors)
    assert result.value == pytest.approx(time_to_last(rates), rel=1e-5)
    assert f"{anchors or 2} anchors" in result.note
    assert result.sweeps < 1000


def test_more_anchors_than_states_is_elimination():
    rates = repairman(3, 0.01)
    result = solved(from_scipy(rates), "T=? [ F state=3 ]", method="gs", anchors=500)
    assert result.value == pytest.approx(time_to_last(rates), rel=1e-6)


def test_too_many_anchors_are_refused():
    with pytest.raises(TooLargeError, match="500 anchors"):
        results(from_scipy(repairman(200, 0.01)), "T=? [ F state=200 ]", method="gs", anchors=500)


def test_time_beyond_double_precision_is_not_called_infinite():
    (result,) = results(from_scipy(repairman(9, 1e-60)), "T=? [ F state=9 ]")
    assert not result.converged
    assert "finite" in result.note


@pytest.mark.parametrize(
    "settings", [Settings(), *(Settings("gs", anchors=k) for k in (None, 0, 1, 3))]
)
def test_absorption_may_start_from_a_distribution(settings):
    rates, start = repairman(4, 0.4), np.array([0.1, 0.2, 0.3, 0.15, 0.25])
    with analysed(space := from_scipy(rates)) as analysis, analysis.engine.vector() as x:
        positions = space.positions(np.arange(5))
        x.load(start[positions])
        states, ones = space.among(np.flatnonzero(positions < 4)), Field.constant(space.layout, 1.0)
        log = SolveLog(analysis, settings, silent)
        (estimate,) = log.estimates(absorption_means(log, states, [Reward((ones,))], start=x))
    assert estimate.value == pytest.approx(sum(exact.occupation(rates, range(4), start)), rel=1e-5)


def test_stiff_model_too_large_to_eliminate_needs_no_flags():
    """Sixteen machines with a repairman each, which lump to a line."""
    machines = "".join(
        f"module m{k} x{k} : [0..1]; [] x{k}=0 -> 1/1024 : (x{k}'=1); [] x{k}=1 -> (x{k}'=0); "
        "endmodule\n"
        for k in range(16)
    )
    failed = "+".join(f"x{k}" for k in range(16))
    result = solved(space_of(f"ctmc {machines}"), f"T=? [ F {failed}=9 ]")
    wanted = time_to_last(line(np.arange(16, 7, -1) / 1024, np.arange(1.0, 10)))
    assert result.value == pytest.approx(wanted, rel=3 * result.error_estimate)
    assert result.error_estimate <= 1e-6
    assert result.evidence == "proven"
    assert 0 < result.sweeps < 400


def test_auto_eliminates_once_the_sweeps_would_have_paid_for_it(monkeypatch):
    monkeypatch.setattr(policy, "_ELIMINATE_AFTER", 10)
    steps = np.ones(199)
    result = solved(from_scipy(line(steps, steps)), "T=? [ F state=199 ]", anchors=1)
    assert result.value == pytest.approx(199 * 200 / 2, rel=1e-12)
    assert result.method == "direct"
    assert 10 <= result.sweeps < 50


def test_aggregation_that_is_down_to_rounding_has_converged(monkeypatch):
    """Each sweep of a round adds its rounding, so the round's movement never falls to one's."""
    space = space_of(
        """ctmc module retrial
        orbit : [0..178]; busy : [0..16]; down : bool;
        [] busy<16 -> 9.71 : (busy'=busy+1);
        [] busy=16 & orbit<178 -> 9.19 : (orbit'=orbit+1);
        [] orbit>0 & busy<16 -> orbit*0.226 : (orbit'=orbit-1) & (busy'=busy+1);
        [] busy>0 & !down -> busy/(1+orbit*0.00218) : (busy'=busy-1);
        [] true -> (down ? 0.0652 : 2.08e-5) : (down'=!down);
        endmodule"""
    )
    monkeypatch.setattr(policy, "MOST_ELIMINATED", 0)
    eliminated = solved(space, "T=? [ F orbit>133 ]", method="direct")
    iterated = solved(space, "T=? [ F orbit>133 ]", max_sweeps=3000)
    assert iterated.value == pytest.approx(eliminated.value, rel=1e-6)
