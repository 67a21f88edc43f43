"""Time-bounded measures on the likely states alone, against closed forms and squaring."""

import numpy as np
import pytest
from scipy.stats import binom

from tests.support.checking import results, solved, space_of
from tests.support.random_chains import KINDS, marked, random_chain
from wavefront.matrix import expansion
from wavefront.measures.transient import pruning, solver

# Three pools of parts that fail and are repaired independently.
POOLS = """ctmc
module a a : [0..20]; [] a<20 -> (20-a)*0.001 : (a'=a+1); [] a>0 -> a : (a'=a-1); endmodule
module b = a [a=b] endmodule
module c = a [a=c] endmodule
rewards true : a+b+c; endrewards
"""


@pytest.fixture(autouse=True)
def large(monkeypatch):
    """Let a small chain meet the choices of a large one."""
    monkeypatch.setattr(solver, "PRUNING_SECONDS", 0)
    monkeypatch.setattr(expansion, "MANY_ROWS", 0)


@pytest.fixture(scope="module")
def pools():
    return space_of(POOLS)


def down(time):
    return 0.001 / 1.001 * -np.expm1(-1.001 * time)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("P=? [ F=50 a+b+c>=2 ]", binom.sf(1, 60, down(50))),
        ("P=? [ F=50 a+b+c>=6 ]", binom.sf(5, 60, down(50))),
        ("R=? [ I=50 ]", 60 * down(50)),
        ("R=? [ C<=50 ]", 60 * (0.05 - down(50)) / 1.001),
    ],
)
def test_few_states_give_the_value_of_all(pools, text, expected):
    found = solved(pools, text)

    assert "likeliest states" in found.note and found.evidence == "checked"
    assert abs(found.value / expected - 1) <= found.error_estimate + 1e-12 <= 1e-6


@pytest.mark.parametrize(
    "form", ["P=? [ F<={} a>=3 ]", "P=? [ G<={} a+b<2 ]", "P=? [ b<2 U[1,1+{}] a>=2 ]"]
)
def test_a_curve_is_right_at_its_early_times_too(pools, form):
    texts = [form.format(time) for time in (0.001, 1, 50)]

    found = results(pools, *texts)

    assert "likeliest states" in found[-1].note
    for each, whole in zip(found, results(pools, *texts, method="uniformisation"), strict=True):
        assert each.converged and each.value == pytest.approx(whole.value, rel=1e-6, abs=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", ["R=? [ I=7 ]", 'P=? [ F<=7 "goal" ]'])
def test_a_poor_choice_of_states_costs_time_but_no_digit(kind, form, monkeypatch):
    rates = random_chain(kind, 3, 20)
    space = marked(rates, range(len(rates) // 2, len(rates), 3))
    expected = solved(space, form, method="direct").value
    chosen = []

    def all_but_some(curve, *_):
        chosen.append(np.delete(curve.chain.states.indices(), np.s_[2::7]))
        return chosen[-1]

    monkeypatch.setattr(solver, "likely_states", all_but_some)
    monkeypatch.setattr(solver, "_PRUNING_STEPS", 0)

    assert solved(space, form).value == pytest.approx(expected, rel=1e-6, abs=0) and chosen


def test_a_rare_way_to_a_huge_reward_is_kept():
    text = POOLS.replace("true : a+b+c;", "true : 1; a>=8 : 1e20;")

    found = solved(space_of(text), "R=? [ I=50 ]")

    assert found.value == pytest.approx(1 + 1e20 * binom.sf(7, 20, down(50)), rel=1e-6)


def test_a_chain_that_spreads_out_costs_few_sweeps(pools, monkeypatch):
    text = "R=? [ C<=50 ]"
    monkeypatch.setattr(pruning, "MOST_KEPT", 0.001)
    tried = solved(pools, text)
    monkeypatch.setattr(solver, "PRUNING_SECONDS", np.inf)
    plain = solved(pools, text)

    assert tried.value == plain.value and plain.sweeps < tried.sweeps <= plain.sweeps + 64


def test_a_chain_that_settles_at_once_is_not_pruned():
    text = POOLS + "module d d : [0..1]; [] d=0 -> 30 : (d'=1); endmodule"

    found = solved(space_of(text), "P=? [ F<=50 d=1 ]")

    assert found.value == pytest.approx(1, rel=1e-6) and found.sweeps <= 32 and not found.note


def test_the_likely_states_take_no_more_sweeps_than_all(monkeypatch):
    """Listed steps would be quicker on so few states, but far too many."""
    monkeypatch.setattr(solver, "MOST_STATES", 0)
    space = space_of(POOLS + "module d d : [0..1]; [] d=0 -> 0.001 : (d'=1); endmodule")

    found = solved(space, "P=? [ F=3000 a+b+c>=2 & d=1 ]", max_sweeps=1500)

    assert found.method == "krylov" and "likeliest" in found.note
    assert found.value == pytest.approx(binom.sf(1, 60, down(3000)) * -np.expm1(-3), rel=1e-6)
