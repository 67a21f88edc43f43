"""Ints of any size, and conditions that ranges decide, against exact arithmetic."""

import random
from fractions import Fraction

import numpy as np
import pytest

from tests.support import naive
from wavefront.errors import InputError
from wavefront.language.prism.load import load_model
from wavefront.matrix.expansion import expanded
from wavefront.symbolic.build import build


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("1/(1+pow(x,4)/pow(100.0,4))", lambda x: 1 / (1 + Fraction(x, 100) ** 4)),
        ("x^12/(n^12+x^12)", lambda x: Fraction(x**12, 200**12 + x**12)),
        ("x*(x+1)*(x+2)*(x+3)/24", lambda x: x * (x + 1) * (x + 2) * (x + 3) // 24),
        ("2147483647+x", lambda x: 2**31 - 1 + x),
        ("pow(2,x)-1", lambda x: 2**x - 1),
        ("pow(300,9)-pow(x,9)", lambda x: 300**9 - x**9),
        ("pow(-x,5)*-1", lambda x: x**5),
        ("x*x*x*x>n*n*n*n ? max(x^5,1) : floor(x*1e9)", lambda x: x**5 if x > 200 else x * 10**9),
    ],
)
def test_a_large_int_gives_the_right_rate_reward_and_derivative(text, exact):
    model = f"""ctmc const n = 200; const double c = pow(10,10)/5e9; formula f = {text};
        module m x : [1..300] init 300; [] x>1 -> c*c*f : (x'=x-1); [] x=300 -> (x'=299); endmodule
        rewards true : f; endrewards"""
    space = build(load_model(model, "m.sm"))
    values = np.array([float(exact(x)) for x in range(1, 301)])

    assert space.state_reward(0).to_numpy() == pytest.approx(values, rel=1e-13, abs=0)
    rates = expanded(space.rates).diagonal(-1)
    assert rates[:-1] == pytest.approx(4 * values[1:-1], rel=1e-13, abs=0)
    if "300,9" not in text:  # there, the last rate is 0
        slopes = expanded(space.rate_derivative("c")).diagonal(-1)
        assert slopes == pytest.approx(4 * values[1:], rel=1e-13, abs=0)


def test_a_large_power_has_a_derivative_by_its_exponent():
    text = "ctmc const n = 9; module m x : [299..300]; [] true -> pow(x,n) : (x'=300); endmodule"
    slope = expanded(build(load_model(text, "m.sm")).rate_derivative("n"))[0, 1]
    assert slope == pytest.approx(299**9 * np.log(299), rel=1e-14)


def number(rng, depth):
    if not depth:
        return rng.choice(["x", "y", "z", "x", "y", "z", "0", "1", "2", "-3", "0.5", "70000"])
    a, b, c = (number(rng, rng.randrange(depth)) for _ in range(3))
    forms = [f"({a}+{b}-{c})", f"({a}-{b})", f"({a}*{b}*{c})", f"({a}*{b})", f"({a}/{b})", f"-{a}"]
    forms += [f"min({a},{b},{c})", f"max({a},{b})", f"pow({a},{rng.choice('0123yz')})"]
    forms += [f"mod(floor({a}),ceil({b}))", f"round({a})", f"({a}<{b} ? {b} : {c})"]
    return rng.choice(forms)


def test_random_comparisons_hold_just_where_the_interpreter_says():
    rng = random.Random(1)
    signs = ["=", "!=", "<", "<=", ">", ">="]
    labels = [f"{number(rng, 3)} {rng.choice(signs)} {number(rng, k % 3)}" for k in range(400)]
    text = """ctmc module m x : [-2..2]; y : [0..2]; z : [1..3];
        [] x<2 -> (x'=x+1); [] y<2 -> (y'=y+1); [] z<3 -> (z'=z+1); endmodule """
    model = load_model(text + "".join(f'label "{each}" = {each};' for each in set(labels)), "m.sm")
    space, chain = build(model), naive.explore(model)
    for name, condition in model.scope.labels.items():
        try:
            expected = np.flatnonzero(chain.where(condition))
        except InputError:
            with pytest.raises(InputError, match="in state"):
                space.where(condition)
        else:
            assert space.where(condition).indices().tolist() == expected.tolist(), name


@pytest.mark.parametrize("text", ["1/(-1.0*x)", "1/-(x*0.5)", "pow(x*-2.0,-1)", "1/-0.0"])
def test_zero_has_no_sign_in_the_diagrams_or_the_evaluator(text):
    model = f"""ctmc const double c = {text.replace("x", "0")};
        module m x : [0..1]; [] x=0 -> ({text}>0 ? 2 : 3) : (x'=1);
        [] x=1 -> (c>0 ? 2 : 3) : (x'=0); endmodule"""

    assert expanded(build(load_model(model, "m.sm")).rates).toarray().tolist() == [[0, 2], [2, 0]]
