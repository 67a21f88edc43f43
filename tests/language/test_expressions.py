"""Precedence, types and arithmetic, as PRISM defines them."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import naive
from wavefront.errors import InputError
from wavefront.language.derivative import derivative, is_zero
from wavefront.language.evaluate import EvaluationError, evaluate, evaluate_masked
from wavefront.language.prism.load import load_model

X = np.arange(-3, 4)


def formula(text, **constants):
    model = f"""ctmc const double c = 1.5; const double d = c*c + 1; const double other = 2;
        module m x : [-3..3]; endmodule
        formula f = {text};"""
    return load_model(model, "m.sm", constants).scope.formulas["f"]


def over_x(expression):
    return np.broadcast_to(evaluate(expression, lambda read: X), X.shape)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1+2*3", 7),
        ("10-3-2+1", 6),
        ("7/2", 3.5),
        ("4/2", 2.0),
        ("8/4/2*3", 3.0),
        ("-2^2", 4),
        ("2^3^2", 512),
        ("2*3^2", 18),
        ("2.0^-1", 0.5),
        ("1--1", 2),
        (".5e1", 5.0),
        ("1e3", 1000.0),
        ("!1=2", True),
        ("1<2=true", True),
        ("-2<-1", True),
        ("true|true&false", True),
        ("!false&false", False),
        ("false<=>false|true", False),
        ("false=>true<=>false", True),
        ("false=>false=>false", True),
        ("false?1:true?2:3", 2),
        ("true?1:2.5", 1.0),
        ("1=1.0", True),
        ("min(3,1,2)", 1),
        ("max(3,1.5)", 3.0),
        ("max(4)", 4),
        ("floor(-0.5)", -1),
        ("ceil(1/3)", 1),
        ("round(2.5)", 3),
        ("round(-2.5)", -2),
        ("round(0.49999999999999994)", 0),
        ("mod(-7,3)", 2),
        ("pow(2,30)", 2**30),
        ("pow(-2,31)", -(2**31)),
        ("pow(0,0)", 1),
        ("pow(4,0.5)", 2.0),
        ("log(4,2)", 2.0),
        ("func(floor,7/2)", 3),
        ("func(max,1,2,3)", 3),
        ("1/0", math.inf),
        ("-2147483647-1", -(2**31)),
        ("1.0*100000*100000", 1e10),
        ("false & mod(1,0)=0", False),
        ("true | pow(2,1024)>0", True),
        ("2147483647+1-5", 2**31 - 5),
        ("-(-2147483647-1)", 2**31),
        ("100000*100000/2", 5e9),
        ("floor(1e10)", 10**10),
        ("pow(3,33)-1", 3**33 - 1),
        ("pow(300,8)-pow(300,8)", 0),
        ("65536*65536*65536*65536*0.5", 2.0**63),
        ("1/(0*-1)", math.inf),
        ("false => floor(1/0)=0", True),
        ("true ? 1 : pow(2,-1)", 1),
    ],
)
def test_value_and_type(text, expected):
    value = evaluate(formula(text)).item()
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize("text", ["log(2,1)", "log(2,0)", "log(-1,2)", "0/0", "pow(-1,0.5)"])
def test_an_undefined_double_is_nan(text):
    assert math.isnan(evaluate(formula(text)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2147483648", "overflow"),
        ("pow(2,1024)", "overflow"),
        ("pow(2,1000)*pow(2,1000)", "overflow"),
        ("pow(2,60)+1-pow(2,60)", "too large to be exact"),
        ("1073741825*1073741823 = 1073741824*1073741824", "too large to be exact"),
        ("mod(pow(3,40),2)", "32 bits"),
        ("2^-1", "negative exponent"),
        ("round(0/0)", "not finite"),
        ("mod(1,0)", "positive divisor"),
        ("mod(1,-2)", "positive divisor"),
        ("mod(4/2,2)", "must be an int"),
        ("1+true", "must be a number"),
        ("1&true", "must be a bool"),
        ("1<2<3", "must be a number"),
        ("1=true", "compares an int and a bool"),
        ("1?2:3", "must be a bool"),
        ("true?1:false", "an int and a bool"),
        ("min(true)", "must be a number"),
        ("floor(1,2)", "one argument"),
        ("func(min)", "takes arguments"),
        ("func(sqrt,2)", "unknown function sqrt"),
        ("exp(1)", "unknown function exp"),
    ],
)
def test_a_fault_names_its_line_and_cause(text, cause):
    with pytest.raises(InputError, match=f"^m.sm:3: .*{cause}"):
        evaluate(formula(text))


def test_a_failure_counts_only_in_the_states_that_need_the_value():
    assert over_x(formula("x>0 ? mod(7,x) : -1")).tolist() == [-1, -1, -1, -1, 0, 1, 1]
    risky = formula("x>=0 & mod(7,x)=1")
    assert evaluate_masked(risky, lambda read: X)[1].tolist() == (X == 0).tolist()
    with pytest.raises(EvaluationError) as caught:
        over_x(risky)
    assert (X[caught.value.index], caught.value.place.line) == (0, 3)


def random_number(random, depth):
    if not depth:
        return random.choice(["x", "x", "0", "2", "0.5", "70000", "2147483647"])
    a, b, c = (random_number(random, random.randrange(depth)) for _ in range(3))
    logic = f"{a}<{b} {random.choice(['&', '|', '=>', '<=>'])} !{b}={c}"
    forms = [f"({a}+{b}-{c})", f"({a}*{b}*{c})", f"({a}/{b})", f"-{a}", f"({logic} ? {a} : {c})"]
    forms += [f"min({a},{b},{c})", f"pow({a},{b})", f"mod(floor({a}),ceil({b}))", f"round({a})"]
    return random.choice(forms)


@settings(max_examples=150)
@given(st.randoms(use_true_random=True))
def test_all_states_at_once_agree_with_one_at_a_time(random):
    expression = formula(random_number(random, 4))
    values, failed = np.broadcast_arrays(*evaluate_masked(expression, lambda read: X), X)[:2]
    for x, value, has_failed in zip(X.tolist(), values, failed, strict=True):
        try:
            with np.errstate(all="ignore"):
                expected = naive.value(expression, (x,))
        except InputError:
            assert has_failed
        else:
            if has_failed:  # the interpreter's ints are exact at any size
                with pytest.raises(EvaluationError, match="too large to be exact"):
                    evaluate(expression, lambda read, x=x: x)
            else:
                assert value == pytest.approx(float(expected), rel=1e-12, nan_ok=True)


@pytest.mark.parametrize(
    "text",
    [
        "c",
        "d",
        "x*c*d*other",
        "-c-d+x",
        "1-c",
        "x/d",
        "d/(c+x*x)",
        "pow(d,3)",
        "pow(x*x,c)",
        "pow(x*x*c,0.5)",
        "pow(c,d)",
        "log(d,c)",
        "log(2,c)",
        "min(c,x,d)",
        "max(c*x,1,d-3)",
        "x>0 ? c*c : 3",
        "floor(c)*c",
    ],
)
def test_the_derivative_matches_a_central_difference(text):
    step = 1e-6
    above, below = (over_x(formula(text, c=1.5 + sign * step)) for sign in (1, -1))
    slope = over_x(derivative(formula(text), "c"))
    assert slope == pytest.approx((above - below) / (2 * step), rel=1e-7, abs=1e-8)


def test_a_tie_has_the_derivative_from_the_right():
    assert evaluate(derivative(formula("min(c,1.5) + 10*max(1.5,c)"), "c")) == 10


def test_a_constant_given_from_outside_no_longer_follows_its_definition():
    assert is_zero(derivative(formula("d*x + other", d=3), "c"))
