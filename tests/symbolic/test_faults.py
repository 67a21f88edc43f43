"""A fault is an error just where a reachable state meets it, and the message says where."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import naive
from tests.support.random_models import model_texts
from wavefront.errors import InputError
from wavefront.language.prism.load import load_model
from wavefront.symbolic.build import build


def counter(command, top=3, after=""):
    """Return a model in which x counts up to `top`. The command is on line 5, `after` on 7."""
    text = f"""ctmc
        module m
          x : [0..9]; b : bool;
          [] x<{top} -> 1 : (x'=x+1);
          {command}
        endmodule
        {after}"""
    return load_model(text, "m.sm")


FAULTS = [
    ("[] true -> 2-x : (b'=b);", r"the rate is negative \(-1\)"),
    ("[] x>0 -> 2.5-x : (x'=0);", r"the rate is negative \(-0.5\)"),
    ("[] true -> 1/(3-x) : (x'=0);", r"the rate is not finite \(inf\)"),
    ("[] true -> (3-x)/(3-x) : (x'=0);", r"the rate is not finite \(nan\)"),
    ("[] true -> pow(2-x,0.5) : (x'=0);", r"the rate is not finite \(nan\)"),
    ("[] true -> pow(1e150,x) : (x'=0);", r"the rate is not finite \(inf\)"),
    ("[] x>0 -> 1 : (x'=x>2 ? 4*x : 0);", r"sets x to 12, out of its range \[0..9\]"),
    ("[] x>1 -> 1 : (x'=2-x);", r"sets x to -1, out of its range \[0..9\]"),
    ("[] x=3 -> 1 : (x'=10);", r"sets x to 10, out of its range \[0..9\]"),
    ("[] x>0 -> 1 : (x'=x>2 ? pow(2,32) : 0);", "sets x to 4294967296, out of its range"),
    ("[] pow(2,342*x)>0 -> 1 : (x'=0);", "integer overflow"),
    ("[] x>0 -> 1/pow(2,342*x) : (x'=0);", "integer overflow"),
    ("[] x>0 -> pow(2,20*x)+1-pow(2,20*x) : (x'=0);", "too large to be exact"),
    ("[] pow(2,20*x)+1>pow(2,20*x) -> 1 : (x'=0);", "too large to be exact"),
    ("[] x>0 -> 1 : (x'=mod(x*1000000000,2));", "32 bits"),
    ("[] x>0 -> min(1,floor(1/(3-x))) : (x'=0);", "floor is not finite"),
    ("[] mod(5,3-x)=7 -> 1 : (x'=0);", "mod"),
    ("[] x>0 -> 1+pow(2,2-x) : (x'=0);", "negative"),
]


@pytest.mark.parametrize(("command", "cause"), FAULTS)
def test_a_fault_is_named_with_its_line_and_state_only_if_it_is_reached(command, cause):
    with pytest.raises(InputError, match=rf"^m.sm:5: .*{cause}.*, in state \(x=3, b=false\)$"):
        build(counter(command))
    assert build(counter(command, top=2)).layout.states == 3


@pytest.mark.parametrize(
    ("command", "after"),
    [
        ("[] x=3 -> x-3 : (x'=10);", ""),
        ("[] x=3 & x<3 & pow(2,342*x)>0 -> 1 : (x'=0);", ""),
        ("[go] x=3 -> -1 : (x'=10);", "module n [go] x<3 -> 1 : true; endmodule"),
    ],
)
def test_a_command_that_never_fires_has_no_fault(command, after):
    assert build(counter(command, after=after)).transitions == 3


def test_two_negative_rates_do_not_cancel():
    model = counter("[go] x=3 -> -1 : (x'=0);", after="module n [go] true -> -2 : true; endmodule")
    with pytest.raises(InputError, match=r"m.sm:5: the rate is negative \(-1\), in state \(x=3"):
        build(model)


@pytest.mark.parametrize("rate", ["1e200", "1e200*x", "pow(1e60,x)"])
def test_a_product_of_finite_rates_must_be_finite(rate):
    partner = "module n y : bool; [go] true -> 1e200 : (y'=!y); endmodule"
    with pytest.raises(InputError, match=r"m.sm:5: the rate is too large .*, in state \(x=3"):
        build(counter(f"[go] x=3 -> {rate} : (x'=0);", after=partner))


def test_a_state_must_have_a_finite_sum_of_rates():
    with pytest.raises(InputError, match=r"m.sm:5: the rate is too large .* in state \(x=3"):
        build(counter("[] x=3 -> 1e308 : (x'=0) + 1e308 : (x'=1);"))


@pytest.mark.parametrize(
    ("value", "cause"),
    [("2-x", "negative"), ("1/(3-x)", "not finite"), ("pow(2,342*x)", "overflow")],
)
def test_a_faulty_reward_is_named_when_it_is_asked_for(value, cause):
    rewards = f"rewards true : {value}; endrewards"
    space = build(counter("", after=rewards))
    with pytest.raises(InputError, match=rf"m.sm:7: .*{cause}.*, in state \(x=3, b=false\)"):
        space.state_reward(0)
    assert build(counter("", 2, rewards)).state_reward(0).to_numpy().min() >= 0


def test_a_faulty_label_is_named_when_it_is_asked_for():
    model = counter("", after='label "big" = pow(2,342*x)>5;')
    with pytest.raises(InputError, match=r"m.sm:7: integer overflow.*\(x=3, b=false\)"):
        build(model).where(model.scope.labels["big"])


def test_init_must_describe_some_state():
    assert build(counter("", after="init x>7 endinit")).initials.size == 4
    with pytest.raises(InputError, match=r"m.sm:7: .*no state"):
        build(counter("", after="init x=10 & !b endinit"))


@settings(max_examples=40)
@given(model_texts(), st.randoms(use_true_random=True))
def test_damaged_random_models_are_refused_just_where_the_interpreter_refuses(text, random):
    damages = [
        (r"min\((\w+\+1),-?\d\)", r"\1"),
        (r"max\((\w+-1),-?\d\)", r"\1"),
        (r"\+0\.5", "-0.5"),
        (r"/\(c\+", "/(0+"),
        (r"min\(c,1\+", "min(c,pow(2,1024)+"),
    ]
    for pattern, damaged in random.sample(damages, 2):
        text = re.sub(pattern, damaged, text, count=1)
    model = load_model(text[: text.index("label")], "random.sm")
    try:
        chain = naive.explore(model)
    except InputError:
        with pytest.raises(InputError, match=r"^random.sm:\d+: .*, in state \("):
            build(model)
    else:
        space = build(model)
        assert (space.layout.states, space.transitions) == (len(chain.states), chain.rates.nnz)
