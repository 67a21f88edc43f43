"""Counts, sizes and times."""

import pytest

from wavefront.util.units import counted, duration, format_bytes


def test_only_one_of_a_thing_is_singular():
    assert [counted(n, "sweep") for n in (0, 1, 1200)] == ["0 sweeps", "1 sweep", "1,200 sweeps"]


@pytest.mark.parametrize(
    ("nbytes", "shown"), [(999, "999 bytes"), (999.6e6, "1 GB"), (1234e9, "1.23 TB")]
)
def test_a_size_has_three_digits_and_no_exponent(nbytes, shown):
    assert format_bytes(nbytes) == shown


@pytest.mark.parametrize(
    ("seconds", "shown"),
    [(0.25, "0.25 s"), (119, "119 s"), (150, "2.5 min"), (36e3, "10 hours"), (1e9, "31.7 years")],
)
def test_a_time_takes_the_largest_unit_of_which_it_has_two(seconds, shown):
    assert duration(seconds) == shown
