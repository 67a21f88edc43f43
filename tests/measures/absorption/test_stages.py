"""Chains of many strongly connected components, with the thresholds lowered to fit small ones."""

import signal
from fractions import Fraction

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

import wavefront
from tests.support import exact
from tests.support.checking import analysed, results, solved, space_of
from tests.support.command import python
from wavefront.checking.check import check
from wavefront.checkpoint.resuming import checkpointed
from wavefront.errors import CheckpointedError
from wavefront.explicit.space import from_scipy
from wavefront.language.prism.properties import read_property
from wavefront.matrix.rows import Rows
from wavefront.measures import stages
from wavefront.measures.analysis import Analysis
from wavefront.parallel.engine import Engine
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Settings
from wavefront.solvers import policy
from wavefront.solvers.direct import components, gth

# In each round a walk on 0..N begins at 0 and ends at N, where it may lose the job instead.
VARIABLES = ["round : [0..R];", "x : [0..N];", "lost : bool;"]
ROUNDS = """ctmc
const int R = 30; const int N = 9; const double up = 1; const double down = 2;
const double loss = 0.25;
module m
  {}
  [] round<R & x<N & !lost -> up : (x'=x+1);
  [] round<R & x>0 & !lost -> down : (x'=x-1);
  [] round<R & x=N & !lost -> 3 : (x'=0) & (round'=round+1) + loss : (lost'=true);
endmodule
"""
TIME, DONE = "T=? [ F round=R | lost ]", "P=? [ F round=R ]"


def rounds(turn=0, **constants):
    return space_of(ROUNDS.format(" ".join(VARIABLES[turn:] + VARIABLES[:turn])), **constants)


def closed_form(up=Fraction(1), count=30, size=9, loss=Fraction(1, 4)):
    """Return the mean time, and the chance of finishing."""
    climbs = [1 / up]  # the mean time from each x to the next
    for _ in range(size - 1):
        climbs.append((1 + 2 * climbs[-1]) / up)
    each, survives = sum(climbs) + (1 + 2 * climbs[-1]) / (3 + loss), 3 / (3 + loss)
    return each * sum(survives**k for k in range(count)), survives**count


@pytest.fixture(autouse=True)
def small_stages(monkeypatch):
    monkeypatch.setattr(policy, "AT_ONCE_TRANSITIONS", 0)
    monkeypatch.setattr(stages, "_JOINED", 6)
    monkeypatch.setattr(stages, "_ABREAST", 12)
    monkeypatch.setattr(components, "_BURST", 7)
    monkeypatch.setattr(gth, "_DENSE", 4)


def clusters(seed, count=14, closed=0):
    """Return stiff rates among shuffled rings, of which only earlier ones lead to later ones.

    State 0 is in the first, and `closed` rings lead nowhere. The last state absorbs.
    """
    random = np.random.default_rng(seed)
    ring = np.repeat(np.arange(count), random.integers(1, 5, count))
    size = len(ring) + 1
    links = (random.random((size - 1, size - 1)) < 0.12) & (ring[:, None] <= ring)
    links[ring >= count - closed] = False
    links = np.pad(links, (0, 1))
    for own in (np.flatnonzero(ring == k) for k in range(count)):
        links[own, np.roll(own, 1)] = True
        links[0, own[0]], links[own[-1], -1] = True, ring[own[0]] < count - closed
    np.fill_diagonal(links, False)
    order = [0, *random.permutation(np.arange(1, size - 1)), size - 1]
    return (links * 2.0 ** random.integers(-25, 25, links.shape))[np.ix_(order, order)]


@pytest.mark.parametrize("seed", range(30))
def test_components_are_scipys_and_transitions_lead_to_later_levels(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(2, 700))
    rates = (random.random((size, size)) < random.uniform(0.5, 2) / size) & ~np.eye(
        size, dtype=bool
    )
    space = from_scipy(csr_array(rates + np.eye(size, k=1)), blocks=seed % 5 + 1)
    inside = np.flatnonzero((random.random(size) < 0.8) | (np.arange(size) == 0))
    at = space.positions(inside)
    graph = (rates + np.eye(size, k=1))[np.ix_(at, at)]
    count, label = connected_components(csr_array(graph), connection="strong")
    largest = np.bincount(label).max()

    def find(limit):
        given = Rows(space.rates), space.among(inside).indicator()
        return components.find_components(*given, limit, lambda _: True, lambda *_: None)

    found, place = find(largest), np.zeros(len(inside), int)
    assert len(found.order) == count and find(largest - 1) is None
    for k in range(count):
        own = np.searchsorted(inside, found.indices(k, k + 1))
        assert np.array_equal(own, np.flatnonzero(label == label[own[0]]))
        place[own] = k
    level = np.searchsorted(found.level_start, place, "right")
    source, target = np.nonzero(graph)
    assert ((level[source] < level[target]) | (place[source] == place[target])).all()


@pytest.mark.parametrize("turn", range(3))
def test_rounds_are_eliminated_one_by_one_in_any_order_of_the_variables(turn, monkeypatch):
    listed, of = [], Rows.of
    monkeypatch.setattr(Rows, "of", lambda rows, at: listed.append(len(at)) or of(rows, at))

    found = results(rounds(turn), TIME, DONE)

    for result, expected in zip(found, closed_form(), strict=True):
        assert result.value == pytest.approx(float(expected), rel=1e-13)
        assert (result.evidence, result.sweeps) == ("exact", 2)
        assert result.note == "30 components, in topological order"
    assert max(listed) == 10


@pytest.mark.parametrize("seed", range(5))
def test_explicit_chains_agree_with_exact_arithmetic(seed):
    rates = clusters(seed)
    last, reward = len(rates) - 1, np.arange(len(rates)) % 3
    space = from_scipy(rates, rewards={"r": reward}, blocks=3)

    result = solved(space, f"R=? [ F state={last} ]")

    assert "topological" in result.note
    assert result.value == pytest.approx(float(exact.reward_until(rates, [last], reward)), 1e-13)


@pytest.mark.parametrize("seed", range(3))
def test_the_long_run_of_a_reducible_chain_passes_through_the_stages(seed):
    rates = clusters(seed, count=16, closed=3)
    expected = np.array(exact.long_run(rates), float)
    chain = wavefront.from_matrix(rates)

    result = chain.check(f"S=? [ state={len(rates) - 1} ]")

    assert "topological" in result.note
    assert result.value == pytest.approx(expected[-1], rel=1e-13)
    np.testing.assert_allclose(chain.steady_state().to_numpy(), expected, rtol=1e-12)


def test_derivatives_pass_through_the_stages():
    step = Fraction(1, 10**30)
    slope = (closed_form(1 + step)[0] - closed_form()[0]) / step

    result = solved(rounds(), TIME, derivatives=("up",))

    assert "topological" in result.note
    assert result.derivatives["up"] == pytest.approx(float(slope), rel=1e-12)


def test_a_flow_too_small_for_a_double_still_reaches_a_slow_component():
    """One path in 2**1200 is trapped for about 2**1200, while the others run beside it."""
    model = """ctmc
    const double tiny = pow(0.5, 100);
    module m
      round : [0..13]; rare : bool init true; x : [0..12];
      [] round<12 & x=0 -> (x'=1);
      [] round<12 & x=1 -> 1 : (x'=0) + 1 : (x'=0) & (round'=round+1) & (rare'=false)
                         + tiny : (x'=0) & (round'=round+1);
      [] round=12 & !rare -> (round'=13);
      [] round=12 & rare & x<12 -> tiny : (x'=x+1);
      [] round=12 & rare & x>0 -> (x'=x-1);
      [] round=12 & rare & x=12 -> (round'=13);
    endmodule"""
    space = space_of(model.replace("pow(0.5, 100)", repr(2.0**-100)))

    result = solved(space, "T=? [ F round=13 ]", method="direct")

    assert "topological" in result.note
    assert result.value == pytest.approx(12 * 3 + 1 + 2, rel=1e-13)


def test_values_from_every_state_take_the_stages_backwards():
    result = solved(rounds(), f"filter(max, {TIME}, round=10 & x=0)")

    assert (result.evidence, result.sweeps) == ("exact", 2)
    assert result.value == pytest.approx(float(closed_form(count=20)[0]), rel=1e-13)


def test_a_proof_takes_the_stages_backwards(monkeypatch):
    monkeypatch.delattr("wavefront.measures.bounds.prover.direct_solver")
    found = results(rounds(), TIME, DONE, certify=True)
    for result, expected in zip(found, closed_form(), strict=True):
        assert result.evidence == "proven" and result.bounds[0] <= expected <= result.bounds[1]


@pytest.mark.parametrize("obstacle", ["large", "dear", "dear and late", "named method"])
def test_other_chains_are_left_to_the_general_solver(obstacle, monkeypatch):
    count, limits = 3 if obstacle == "large" else 8, iter([(1e9, 1e9)] * 3 * ("late" in obstacle))
    if "dear" in obstacle:
        monkeypatch.setattr(stages, "_same_graph", lambda *_: False)
        monkeypatch.setattr(policy, "stage_limits", lambda *_: next(limits, (0, 0)))
    method = "gs" if obstacle == "named method" else "auto"

    result = solved(rounds(R=count, N=2 if "late" in obstacle else 6, up=3), TIME, method=method)

    expected = closed_form(Fraction(3), count, 2 if "late" in obstacle else 6)[0]
    assert "topological" not in result.note
    assert result.value == pytest.approx(float(expected), rel=1e-6)


def test_a_chain_that_one_sweep_solves_is_swept():
    result = solved(from_scipy(2 * np.eye(50, k=1)), "T=? [ F state=49 ]")
    assert "topological" not in result.note and result.value == pytest.approx(24.5)


def test_a_stopped_solve_resumes_at_its_stage(tmp_path):
    space = rounds()
    asked, seen = [read_property(TIME, space.scope)], []

    def run(stop_at):
        job = Job.alone()

        def monitor(progress):
            if progress.activity == "eliminating in topological order":
                seen.append(round(30 * progress.share))
                if seen[-1] == stop_at:
                    job.signals.note(signal.SIGTERM)

        def action():
            with Engine(job, space.rates) as engine, Analysis(space, engine) as analysis:
                return check(analysis, asked, Settings(), monitor)

        return checkpointed(job, action, tmp_path, "job")

    with pytest.raises(CheckpointedError):
        run(stop_at=11)
    resumed = run(stop_at=None)

    assert seen == list(range(30))
    with analysed(space) as analysis:
        assert resumed == check(analysis, asked, Settings())


def test_the_bits_are_the_same_on_three_ranks(tmp_path):
    (model := tmp_path / "rounds.sm").write_text(ROUNDS.format(" ".join(VARIABLES)))
    words = "-m", "wavefront", "solve", model, "-c", "R=200,N=1100,up=2.5", "-p", TIME, "--json"

    one, three = (python(*words, ranks=ranks).report["results"] for ranks in (None, 3))

    assert one == three and "topological" in one[0]["note"]
    assert one[0]["value"] == pytest.approx(float(closed_form(Fraction(5, 2), 200, 1100)[0]), 1e-11)
