"""Interval arithmetic never loses the exact result."""

import math
import operator
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from wavefront.measures.bounds.interval import ONE, ZERO, Interval

ENDS = st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2)


@pytest.mark.parametrize("apply", [operator.add, operator.sub, operator.mul, operator.truediv])
@given(ENDS, ENDS)
def test_result_holds_the_exact_value_at_every_corner(apply, left, right):
    result = apply(Interval(*sorted(left)), Interval(*sorted(right)))

    for a in left:
        for b in right:
            if b or apply is not operator.truediv:
                assert result.low <= apply(Fraction(a), Fraction(b)) <= result.high


def test_zero_stays_exact_and_nan_is_unknown():
    assert ZERO * Interval() == ZERO + ZERO == ZERO
    assert Interval(math.nan, math.nan) == Interval()
    assert (ONE / Interval(0, 2)).high == math.inf
    assert Interval(-1, 1).relative_width == math.inf
