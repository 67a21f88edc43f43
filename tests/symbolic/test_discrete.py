"""Discrete-time models have PRISM's probabilities, and their faults are named."""

import pytest
from pytest import approx

from tests.support.checking import solved, space_of
from wavefront.errors import InputError

FORK = """dtmc
const double p = 0.25;
const double q = 0.75;
module m
  x : [0..2];
  [] x=0 -> {} : (x'=1) + {} : (x'=2);
endmodule
"""


def test_enabled_commands_are_equally_likely_and_synchronised_ones_count_by_combination():
    space = space_of("""probabilistic
        module a x : [0..3]; [] x=0 -> (x'=1); [go] x=0 -> (x'=2); [go] x=0 -> (x'=3); endmodule
        module b y : bool; [go] true -> (y'=true); [go] true -> true; endmodule""")
    assert solved(space, "P=? [ F x=1 ]").value == approx(1 / 5)
    assert solved(space, "P=? [ F x=2 & y ]").value == approx(1 / 5)


def test_a_self_loop_takes_a_step_and_earns_its_reward():
    space = space_of("""dtmc module m x : bool; [try] !x -> 0.9 : true + 0.1 : (x'=true); endmodule
        rewards [try] true : 3; endrewards""")
    assert solved(space, "T=? [ F x ]").value == approx(10)
    assert solved(space, "R=? [ F x ]").value == approx(30)


def test_a_periodic_chain_has_its_time_averages():
    space = space_of("dtmc module m x : [0..2]; [] true -> (x'=mod(x+1,3)); endmodule")
    assert solved(space, "S=? [ x=1 ]").value == approx(1 / 3)


def test_rounded_probabilities_are_scaled_to_sum_to_one():
    space = space_of(FORK.format(0.333333, 0.666666))
    assert solved(space, "T=? [ F x>0 ]").value == approx(1, rel=1e-14)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ("0.5", "0.49", r"model:6: the probabilities sum to 0.99, not to 1, in state \(x=0\)"),
        ("x", "x", "sum to 0,"),
        ("1+x", "0.5", "sum to 1.5,"),
        ("1.5", "-0.5", r"model:6: the probability is negative \(-0.5\), in state \(x=0\)"),
        ("[0.2,0.6]", "[0.4,0.8]", "model:6: interval models are not supported"),
    ],
)
def test_bad_probabilities_are_refused_with_their_place(first, second, cause):
    with pytest.raises(InputError, match=cause):
        space_of(FORK.format(first, second))


def test_a_bad_sum_is_harmless_in_a_command_that_is_never_taken():
    space = space_of("""dtmc
        module a x : [0..1]; [] x=0 -> (x'=1); [go] true -> 0.5 : true; endmodule
        module b [go] x=2 -> true; endmodule""")
    assert solved(space, "T=? [ F x=1 ]").value == approx(1)


def test_a_derivative_must_keep_the_sum_at_one():
    result = solved(space_of(FORK.format("p*p", "1-p*p")), "P=? [ F x=1 ]", derivatives=("p",))
    assert result.derivatives["p"] == approx(0.5)
    with pytest.raises(InputError, match="no derivative by p: it changes the sum"):
        solved(space_of(FORK.format("p", "q")), "P=? [ F x=1 ]", derivatives=("p",))
