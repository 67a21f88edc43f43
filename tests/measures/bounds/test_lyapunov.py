"""The bounds from a Lyapunov function: true for any bias, and quicker for a rare event."""

from fractions import Fraction

import numpy as np
import pytest

from tests.support import exact
from tests.support.checking import analysed, solved, space_of
from tests.support.random_chains import IRREDUCIBLE, random_chain
from tests.support.treacherous import as_if_large
from wavefront.explicit.space import from_scipy
from wavefront.language.expressions import Label
from wavefront.measures.bounds import poisson_equation
from wavefront.measures.bounds.interval import Interval
from wavefront.measures.bounds.lyapunov import Lyapunov
from wavefront.measures.bounds.region import Region


@pytest.mark.parametrize("tol", [1e-6, 1.0, 100.0])
@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("kind", IRREDUCIBLE)
def test_any_bias_gives_true_bounds(kind, closed, tol):
    rates, random = random_chain(kind, 3), np.random.default_rng(0)
    size = len(rates)
    space = from_scipy(rates, labels={"goal": [] if closed else [size - 1]}, blocks=3)
    position = space.positions(np.arange(size))
    reward, bias = random.integers(0, 4, size), random.normal(size=size) * 10.0 ** -np.arange(size)
    if not closed:
        bias[0], bias[-1] = -abs(bias[0]), 0

    with analysed(space) as analysis:
        states = space.everything - space.where(Label("goal"))
        region = Region(analysis, states, None if closed else space.initial)
        centre, slack, h = (analysis.engine.vector() for _ in range(3))
        centre.load(reward[position])
        h.load(bias[position])
        with Lyapunov(region) as lyapunov:
            lyapunov.add(h)
            offset, rate, _ = lyapunov.bounds(centre, slack, tol)

    assert np.isfinite(rate.width)
    if closed:
        assert exact.dot(exact.long_run(rates), reward) in rate
    else:
        time, total = (exact.reward_until(rates, [size - 1], r) for r in (np.ones(size), reward))
        assert total in offset + rate * Interval.around(float(time), 1e-15)


def test_a_rare_overflow_is_proven_in_fewer_sweeps(monkeypatch):
    as_if_large(monkeypatch)
    space = space_of("""ctmc module m a:[0..50]; b:[0..50];
        [] a<50 -> 1 : (a'=a+1); [] a>0 -> 2 : (a'=a-1);
        [] b<50 -> 3 : (b'=b+1); [] b>0 -> 4 : (b'=b-1); endmodule""")
    wanted = Fraction(1, 2**51 - 1)

    result = solved(space, "S=? [ a=50 ]", method="multilevel")
    monkeypatch.setattr(poisson_equation, "RARE", np.inf)
    without = solved(space, "S=? [ a=50 ]", method="multilevel")

    assert result.bounds[0] <= wanted <= result.bounds[1] <= result.bounds[0] * (1 + 1e-6)
    assert result.sweeps < 0.8 * without.sweeps
