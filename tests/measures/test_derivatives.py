"""Derivatives against central differences in exact fractions, and against closed forms."""

from fractions import Fraction

import numpy as np
import pytest

from tests.support import exact
from tests.support.checking import results, solved, space_of
from tests.support.random_chains import random_chain
from wavefront.errors import InputError
from wavefront.solvers import policy

UNIT = """ctmc
const double fail; const double mend = 2; const double price = 3; const int spare = 1;
const int level = 1;
module unit
  down : [0..spare+1];
  [] down<=spare -> fail : (down'=down+1);
  [fix] down>0 -> mend : (down'=down-1);
endmodule
rewards "cost" [fix] true : price; endrewards
rewards "rent" true : price; endrewards
"""


def model_of(rates, slopes):
    """Return a chain whose rates are `rates + (c - 1) slopes`, with c = 1."""
    commands = "".join(
        f"[] s={i} -> {rates[i, j]:.17e} + (c-1)*{slopes[i, j]:.17e} : (s'={j});\n"
        for i, j in np.argwhere(rates)
    )
    return f"""ctmc const double c = 1;
        module m s : [0..{len(rates) - 1}]; {commands} endmodule
        rewards true : mod(s, 3) * c; endrewards"""


def exact_measures(rates, c):
    size = len(rates)
    reward, limit = np.arange(size) % 3 * c, exact.long_run(rates)
    return [
        exact.dot(limit, reward),
        sum(limit[size // 2 :]),
        exact.reward_until(rates, range(size // 2, size), reward),
        exact.reach_probability(rates, [size - 1], set(range(size)) - {size - 2})[0],
    ]


@pytest.mark.parametrize(
    ("kind", "seed", "settings"),
    [
        ("plain", 0, {}),
        ("reducible", 1, {}),
        ("plain", 0, {"method": "gs", "anchors": 2}),
        ("plain", 1, {"method": "bgs"}),
        ("reducible", 1, {"method": "gs"}),
    ],
)
def test_derivatives_of_random_chains_are_right(kind, seed, settings):
    rates, step = random_chain(kind, seed, 10), 2.0**-30
    slopes = rates * (np.random.default_rng(seed).random(rates.shape) < 0.5)
    above, below = (exact_measures(rates + h * slopes, 1 + h) for h in (step, -step))
    texts = "R=? [ S ]", "S=? [ s>=5 ]", "R=? [ F s>=5 ]", "P=? [ s!=8 U s=9 ]"
    found = results(space_of(model_of(rates, slopes)), *texts, derivatives=("c",), **settings)
    for result, high, low in zip(found, above, below, strict=True):
        assert result.converged, result.note
        if high == np.inf:
            assert not result.derivatives
        else:
            wanted = float((high - low) / Fraction(2 * step))
            assert result.derivatives["c"] == pytest.approx(wanted, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("method", ["auto", "gs", "sor", "gmr"])
def test_stiff_unit_has_its_closed_forms(method):
    fail, mend = 1e-6, 2.0
    time, up, rent, scaled = results(
        space_of(UNIT, fail=fail),
        "T=? [ F down=2 ]",
        "S=? [ down<2 ]",
        'R{"rent"}=? [ S ]',
        "fail * fail * (T=? [ F down=2 ])",
        method=method,
        derivatives=("fail", "mend", "price"),
    )
    load = fail / mend
    by_load = -load * (2 + load) / (1 + load + load**2) ** 2
    wanted = {"fail": -2 / fail**2 - 2 * mend / fail**3, "mend": 1 / fail**2, "price": 0}
    assert time.derivatives == pytest.approx(wanted, rel=1e-6)
    wanted = {"fail": by_load / mend, "mend": -by_load * load / mend, "price": 0}
    assert up.derivatives == pytest.approx(wanted, rel=1e-5, abs=0)
    assert rent.derivatives == {"fail": 0, "mend": 0, "price": 1}
    assert scaled.derivatives["mend"] == pytest.approx(1, rel=1e-6)


def test_transition_reward_moves_with_its_rate_and_its_value():
    space = space_of(UNIT.replace("spare = 1", "spare = 0"), fail=1.0)
    result = solved(space, 'R{"cost"}=? [ S ]', derivatives=("mend", "price"))
    assert result.derivatives == pytest.approx({"mend": 1 / 3, "price": 2 / 3}, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("spare", "S=? [ down=0 ]", "spare"),
        ("level", "S=? [ down<level ]", "level changes the set"),
        ("rate", "S=? [ down=0 ]", "rate: not a numeric constant"),
        ("fail", "P=? [ F<=1 down=2 ]", "time-bounded"),
    ],
)
def test_derivative_that_does_not_exist_is_refused_by_name(name, text, cause):
    with pytest.raises(InputError, match=cause):
        results(space_of(UNIT, fail=0.1), text, derivatives=(name,))


@pytest.mark.parametrize("method", ["direct", "gs"])
def test_probability_near_one_has_the_derivative_of_its_complement(method):
    space = space_of(
        """ctmc const double work = 2;
        module m s : [0..3]; [] s=0 -> 3 : (s'=1);
        [] s=1 -> 1 : (s'=0) + work : (s'=2) + 1e-13 : (s'=3); endmodule"""
    )
    result = solved(space, "P=? [ F s=2 ]", method=method, derivatives=("work",))
    assert result.derivatives["work"] == pytest.approx(1e-13 / 4, rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", [4, 9])
def test_trial_that_diverges_on_a_ring_does_not_blur_the_derivative(seed, monkeypatch):
    """On a ring the time in a state is in proportion to 1 / its rate."""
    monkeypatch.setattr(policy, "MOST_ELIMINATED", 0)
    rates = random_chain("periodic", seed, 12)
    slopes = rates * (np.random.default_rng(seed).random(rates.shape) < 0.5)
    time = 1 / rates.sum(axis=1)
    change = -slopes.sum(axis=1) * time**2
    wanted = (change[5:].sum() - time[5:].sum() / time.sum() * change.sum()) / time.sum()
    result = solved(space_of(model_of(rates, slopes)), "S=? [ s>=5 ]", derivatives=("c",))
    assert result.sweeps > 0
    assert result.derivatives["c"] == pytest.approx(wanted, rel=1e-6)
