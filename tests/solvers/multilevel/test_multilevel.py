"""Multilevel aggregation through the measures, on slowly mixing chains with closed forms."""

import numpy as np
import pytest

from tests.support import exact
from tests.support.checking import analysed, results, solved, space_of
from tests.support.treacherous import as_if_large
from wavefront.explicit.space import from_scipy
from wavefront.matrix.expansion import expanded
from wavefront.measures.bounds import deflation
from wavefront.measures.long_run.steady import stationary
from wavefront.settings import Settings
from wavefront.solvers.multilevel import cycles, domains


@pytest.fixture(autouse=True)
def large(monkeypatch):
    as_if_large(monkeypatch)
    monkeypatch.setattr(domains, "SMALLEST", 2000)


def cycle(jobs, rates=(1.0, 1.02, 1.05)):
    """A closed ring of three queues, which has a product form."""
    space = space_of(f"""ctmc const double mu = {rates[0]};
        module m a:[0..{jobs}] init {jobs}; b:[0..{jobs}]; c:[0..{jobs}];
        [] a>0 & b<{jobs} -> mu : (a'=a-1) & (b'=b+1);
        [] b>0 & c<{jobs} -> {rates[1]} : (b'=b-1) & (c'=c+1);
        [] c>0 & a<{jobs} -> {rates[2]} : (c'=c-1) & (a'=a+1); endmodule
        rewards true : a; endrewards""")
    values = space.values(np.arange(space.layout.states))
    mass = (np.array(rates) ** -values).prod(axis=1)
    return space, values[:, 0], mass / mass.sum()


def test_sweeps_hardly_grow_with_eight_times_the_states():
    sweeps = []
    for jobs in (50, 144):
        space, length, mass = cycle(jobs)
        result = solved(space, "R=? [ S ]")
        assert (result.method, result.evidence) == ("multilevel", "proven")
        assert result.bounds[0] <= mass @ length <= result.bounds[1]
        sweeps.append(result.sweeps)
    assert sweeps[1] <= min(1.3 * sweeps[0], 400)


def test_trap_whose_barrier_the_lumps_bridge_is_deflated(monkeypatch):
    """Each failure among twelve units multiplies the others' rate by 4.5."""
    text = "ctmc formula n = " + "+".join(f"x{k}" for k in range(12)) + ";"
    for k in range(12):
        text += f"module u{k} x{k}:[0..1] init {int(not k)}; [] x{k}=1 -> 1 : (x{k}'=0);"
        text += f"[] x{k}=0 -> pow(4.5,n)/4096 : (x{k}'=1); endmodule "
    failed = np.arange(12)
    rates = np.diag((12 - failed) * 4.5**failed / 4096, 1) + np.diag(failed + 1, -1)
    wanted = exact.reward_until(rates, [0], [1] * 13, initial=1)

    result = solved(space_of(text), "T=? [ F n=0 ]", method="multilevel")
    monkeypatch.setattr(deflation, "_SLOW", np.inf)
    without = solved(space_of(text), "T=? [ F n=0 ]", method="multilevel")

    assert result.bounds[0] <= wanted <= result.bounds[1]
    assert result.sweeps < 0.9 * without.sweeps


def test_explicit_chain_is_lumped_by_its_flows_alone():
    space, length, mass = cycle(50)
    order = np.random.default_rng(0).permutation(len(mass))
    shuffled = from_scipy(expanded(space.rates)[order][:, order], rewards={"a": length[order]})
    result = solved(shuffled, "R=? [ S ]", method="multilevel")
    assert result.value == pytest.approx(mass @ length, rel=1e-6)
    assert result.sweeps < 400


def test_vector_has_the_product_form():
    space, _, mass = cycle(60)
    with analysed(space) as analysis:
        found = stationary(analysis, Settings(method="multilevel"))
        assert np.abs(found.vector.to_numpy() - mass).sum() < 2e-6
        assert len(analysis.engine.vectors) == 1
        assert not analysis.engine.workers.local.kept
    assert (found.estimate.converged, found.estimate.method) == (True, "multilevel")
    assert found.estimate.sweeps < 700


def test_derivative_is_minus_the_variance_over_the_rate():
    space, length, mass = cycle(40)
    result = solved(space, "R=? [ S ]", method="multilevel", derivatives=("mu",))
    variance = mass @ length**2 - (mass @ length) ** 2
    assert result.derivatives["mu"] == pytest.approx(-variance, rel=1e-5)


def test_walk_is_absorbed_as_in_the_gamblers_ruin():
    space = space_of("""ctmc module m x:[0..60] init 20; y:[0..40];
        [] x>0 & x<60 -> 1 : (x'=x+1) + 1 : (x'=x-1);
        [] y<40 -> 1 : (y'=y+1); [] y>0 -> 1 : (y'=y-1); endmodule""")
    asked = "T=? [ F x=0 | x=60 ]", "P=? [ F x=60 ]"
    time, chance = results(space, *asked, method="multilevel")
    assert time.bounds[0] <= 20 * 40 / 2 <= time.bounds[1]
    assert chance.bounds[0] <= 1 / 3 <= chance.bounds[1]
    assert time.converged
    assert chance.converged
    assert max(time.sweeps, chance.sweeps) < 400


def test_proofs_about_the_same_states_share_their_levels():
    space, length, mass = cycle(50)
    (alone,) = results(space, "S=? [ a>9 ]", method="multilevel")
    _, second = results(space, "R=? [ S ]", "S=? [ a>9 ]", method="multilevel")
    assert second.value == pytest.approx(mass[length > 9].sum(), rel=1e-6)
    assert second.sweeps < alone.sweeps


def test_long_fast_queue_does_not_hide_the_slow_disks_behind_it(monkeypatch):
    """The queue drains or fills by the disks that are up, so each of its lines has a light tail."""
    monkeypatch.setattr(cycles, "COARSEST", 10)
    text = "ctmc formula n = " + "+".join(f"x{k}" for k in range(5)) + ";"
    text += """module queue q:[0..599]; [] q<599 -> 3.6e6 : (q'=q+1);
        [] q>0 & n<5 -> 1.44e6*(5-n) : (q'=q-1); endmodule """
    for k in range(5):
        text += f"module d{k} x{k}:[0..1]; [] x{k}=0 -> 1e-5 : (x{k}'=1);"
        text += f"[] x{k}=1 -> 0.006/n : (x{k}'=0); endmodule "
    mass = np.cumprod([1, *(np.arange(5, 0, -1) * 1e-5 / 0.006)])

    result = solved(space_of(text), "S=? [ n>=3 ]", method="multilevel", max_sweeps=400)

    assert result.value == pytest.approx(mass[3:].sum() / mass.sum(), rel=1e-6)
