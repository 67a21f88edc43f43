"""Shift-and-invert Arnoldi against squaring and closed forms, on chains made to deceive it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import wavefront
from tests.support import command
from tests.support.checking import analysed, results, solved
from tests.support.precise import exponential
from tests.support.random_chains import KINDS, marked, plain, random_chain
from wavefront.checking.check import check
from wavefront.errors import TooLargeError
from wavefront.language.prism.properties import read_property
from wavefront.measures.transient import solver, uniformisation
from wavefront.measures.transient.krylov import choice, resolvent
from wavefront.measures.transient.krylov.coarse import Coarse
from wavefront.parallel.engine import Engine
from wavefront.settings import Settings

FORMS = (
    "R=? [ I={t} ]",
    "R=? [ C<={t} ]",
    'P=? [ F<={t} "goal" ]',
    'P=? [ F[{t},1.01*{t}] "goal" ]',
    'P=? [ G[{t},2*{t}] !"goal" ]',
    'P=? [ !"goal" U>={t} "goal" ]',
)


def assert_vouched(space, text, expected=None):
    """The value is right, and by no less than it claims."""
    expected = expected or solved(space, text, method="direct").value
    found = solved(space, text, method="krylov")
    assert found.method == "krylov" and found.evidence == "checked"
    assert abs(found.value / expected - 1) <= found.error_estimate + 1e-10 <= 1e-6
    return found


def duplex(failover=3600.0):
    """Up, failing over, in repair, and down."""
    return np.array([[0, 1e-3, 0, 0], [0, 0, failover, 0.04], [0.1, 0, 0, 1e-3], [0, 0, 0, 0]])


def ring_behind_a_rare_branch(stages, chance):
    """State 0 settles within microseconds, or else enters a cycle of one unit of time."""
    rates = np.pad(stages * np.roll(np.eye(stages), 1, axis=1), (2, 0))
    rates[0, 1:3] = 1e6, 1e6 * chance
    return rates


@pytest.fixture
def large(monkeypatch):
    """Let a small chain meet the choices of one that is too large to square, and stiff."""
    monkeypatch.setattr(solver, "_SERIES_SECONDS", np.inf)
    monkeypatch.setattr(solver, "MOST_STATES", 0)


@pytest.mark.parametrize(("kind", "form"), [*zip(KINDS, FORMS[::-1], strict=True)])
def test_random_chains_match_squaring(kind, form):
    rates = random_chain(kind, 3, size=30)
    ticks = 40 if kind == "plain" else 2e4

    assert_vouched(marked(rates, [17, 29]), form.format(t=ticks / rates.sum(axis=1).max()))


def test_the_work_hardly_grows_with_the_fastest_rate():
    found = []
    for failover in (1e2, 1e9):
        expected = float(exponential(duplex(failover), 8760.0)[0, 3])
        found.append(
            assert_vouched(marked(duplex(failover), [3]), FORMS[2].format(t=8760), expected)
        )

    assert found[1].sweeps < 2 * found[0].sweeps < 1000


def test_a_faint_oscillation_is_not_taken_for_a_decay():
    """The cycle's swing is 1e-4 of the value, and forty times as quick as the shift."""
    rates = ring_behind_a_rare_branch(200, 1e-3)
    space = marked(rates, [1, *range(2, 102)])
    without_swing = 1 - 1e-3 / (1 + 1e-3) / 2

    found = assert_vouched(space, FORMS[0].format(t=20.25))

    assert abs(found.value - without_swing) > 1e-5


@pytest.mark.parametrize("time", [2.0, 25.0])
def test_a_line_of_stages_keeps_the_digits_of_its_tail(time):
    space = marked(np.eye(41, k=1), [40])

    assert_vouched(space, FORMS[2].format(t=time), poisson.sf(39, time))


def test_a_trap_that_is_entered_once_in_1e20_counts():
    random, rates = np.random.default_rng(0), np.zeros((24, 24))
    rates[:12, :12], rates[12:, 12:], rates[11, 12] = plain(random, 12), plain(random, 12), 1e-25
    np.fill_diagonal(rates, 0)

    assert assert_vouched(marked(rates, [20]), FORMS[0].format(t=1e5)).value < 1e-20


def test_a_reliability_that_has_died_away_keeps_its_digits():
    space, survival = marked(duplex(), [3]), exponential(duplex(), 5e6)[0, :3].sum()

    assert_vouched(space, 'P=? [ G<=5e6 !"goal" ]', float(survival))
    assert survival < 1e-20 and solved(space, 'P=? [ G<=1e9 !"goal" ]', method="krylov").value == 0


def test_a_curve_costs_little_more_than_its_longest_point():
    space, times = marked(duplex(), [3]), np.linspace(0, 8760, 41)[1:].tolist()
    texts = [FORMS[2].format(t=time) for time in times]

    curve, longest = (
        results(space, *texts, method="krylov"),
        solved(space, texts[-1], method="krylov"),
    )

    expected = [each.value for each in results(space, *texts, method="direct")]
    assert_allclose([each.value for each in curve], expected, rtol=1e-6)
    assert all(each.converged for each in curve) and curve[-1].sweeps < 1.3 * longest.sweeps


def test_values_from_every_state_are_each_relatively_accurate():
    chain = wavefront.from_matrix(duplex(1e6), labels={"down": [3]})

    found = chain.check_states('P=? [ F<=8760 "down" ]', method="krylov")

    expected = exponential(duplex(1e6), 8760.0)[:, 3].astype(float)
    assert found.method == "krylov"
    assert_allclose(found.to_numpy(), expected, rtol=1e-6)


def test_slow_solves_are_helped_by_coarse_levels(monkeypatch):
    corrections, correct = [], Coarse.correct
    monkeypatch.setattr(Coarse, "correct", lambda *given: corrections.append(correct(*given)))
    monkeypatch.setattr(resolvent, "_SLOW", 100)
    walk, form = np.eye(150, k=1) + 1.05 * np.eye(150, k=-1), FORMS[2]

    found = solved(marked(walk, [149]), form.format(t=1e5), method="krylov", tol=1e-2)

    expected = solved(marked(walk, [149]), form.format(t=1e5), method="direct").value
    assert (
        found.value == pytest.approx(expected, rel=found.error_estimate) and len(corrections) > 30
    )


def test_auto_takes_it_only_where_it_expects_less_work(large):
    stiff, settling = marked(duplex(1e9), [3]), marked(np.array([[0, 1.0], [3, 0]]), [1])

    assert solved(stiff, FORMS[2].format(t=8760)).method == "krylov"
    assert solved(stiff, FORMS[2].format(t=1e-6)).method == "uniformisation"
    assert solved(settling, FORMS[0].format(t=1e9)).method == "uniformisation"


def test_a_proof_is_left_to_another_method():
    found = solved(marked(duplex(), [3]), FORMS[2].format(t=10), method="krylov", certify=True)

    assert found.evidence == "proven" and found.note == "krylov proves no bounds"
    assert found.bounds[0] <= exponential(duplex(), 10.0)[0, 3] <= found.bounds[1]


@pytest.mark.parametrize("form", [FORMS[0], 'P=? [ F[{t},{t}.001] "goal" ]'])
def test_what_it_cannot_finish_is_refused_or_else_left_to_uniformisation(form, large, monkeypatch):
    space, text = marked(2 * np.roll(np.eye(300), 1, axis=1), [150]), form.format(t=1575)
    monkeypatch.setattr(choice, "_MARGIN", 0)
    monkeypatch.setattr(choice, "_SWEEP", 1e-9)

    (refused,), rescued = results(space, text, method="krylov", max_sweeps=50), solved(space, text)

    assert not refused.converged and "krylov gave up" in refused.note
    assert rescued.method == "uniformisation" and "krylov gave up" in rescued.note
    there, before = (poisson.pmf(np.arange(each, 6000, 300), 3150).sum() for each in (150, 149))
    assert rescued.value == pytest.approx(there + ("F" in form) * before * 0.002, rel=1e-6)


@pytest.mark.parametrize(("room", "note"), [(50, ""), (25, "in 22 vectors"), (9, "no memory")])
def test_it_keeps_to_the_memory_that_there_is(room, note, large, monkeypatch):
    def require(engine, vectors):
        if len(engine.vectors) + vectors > room:
            raise TooLargeError("no room")

    monkeypatch.setattr(Engine, "require", require)
    monkeypatch.setattr(uniformisation, "_MOST_LISTED", 0)
    monkeypatch.setattr(choice, "_MARGIN", 0)
    space, time = marked(duplex(30.0), [3]), 8760.0 if room > 9 else 20.0

    with analysed(space) as analysis:
        asked = read_property(FORMS[2].format(t=time), space.scope)
        (found,) = check(analysis, [asked], Settings())
        assert analysis.engine.peak_vectors <= room and not analysis.engine.vectors

    assert found.value == pytest.approx(float(exponential(duplex(30.0), time)[0, 3]), rel=1e-6)
    assert note in found.note and (found.method == "krylov") == (room > 9)


def test_other_measures_are_solved_as_under_auto():
    space = marked(duplex(), [3])

    for method in ("krylov", "uniformisation"):
        assert solved(space, 'T=? [ F "goal" ]', method=method) == solved(space, 'T=? [ F "goal" ]')


def test_the_bundled_example_is_a_product_of_its_pairs():
    survival = 1.0
    for crash in np.arange(10, 21, 2) * 1e-4:
        rates = np.zeros((6, 6))
        rates[0, [1, 3, 4]], rates[1, [2, 5]] = (crash, 2e-5, 1e-6), (3599.964, 0.036)
        rates[[2, 3, 4], [0, 0, 3]], rates[2:5, 5] = (12, 0.04, 5e-4), crash + 2e-5
        survival *= 1 - float(exponential(rates, 8760.0)[0, 5])

    options = "--tol", 1e-3, "--json"
    done = command.wavefront("solve", "failover", "-p", 'P=? [ F<=8760 "down" ]', *options)

    (result,) = done.report["results"]
    assert result["value"] == pytest.approx(1 - survival, rel=1e-3)
    assert result["method"] == "krylov" and result["sweeps"] < 1000
