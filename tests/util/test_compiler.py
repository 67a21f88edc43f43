"""The shorter pipeline, beside Python itself."""

import sys

import numba
import numpy as np
import pytest
from numba.extending import overload

from wavefront.util import code_cache, jit
from wavefront.util.compiler import dispatchers

pytestmark = pytest.mark.skipif(not dispatchers.passes, reason="this numba uses its own passes")


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setattr(code_cache, "folders", list)


def branches(x):
    """Has variables that change type, loops with several ways round, and a constant index."""
    total, k, pair = 0, 0, (1, 2.5)
    while k < len(x):
        k += 1
        if x[k - 1] < 0:
            continue
        if k == 3:
            total = total * pair[1]
        total += min(x[k - 1], k**2)
    return total


def views(x):
    total, part = 0.0, x
    while len(part):
        for item in part:
            total += item
        part = part[1:]
    return total


def expression(x):
    return 2 * x + x * x


def comprehension(x):
    return sum([item * item for item in x])


@pytest.mark.parametrize("function", [branches, views, expression, comprehension])
def test_a_kernel_gives_what_python_does_and_releases_its_arrays(function):
    x = np.array([3.0, -1.0, 20.0, 0.5])
    kernel = jit.kernel(function)
    kernel(x.copy())  # the compiler's garbage may keep this one
    references = sys.getrefcount(x)

    assert np.array_equal(kernel(x), function(x))
    assert sys.getrefcount(x) == references
    assert dispatchers.passes.is_plain(function.__code__) == (function is not comprehension)


@jit.helper
def halved(depth):
    return halved(depth - 1) / 2 if depth else 1


def test_a_recursion_may_return_a_wider_type_than_its_base_case():
    assert jit.kernel(lambda depth: halved(depth))(3) == 0.125


def test_an_overload_counts_even_if_it_comes_after_its_function_was_typed():
    def size(x):
        raise NotImplementedError

    kernel = jit.kernel(lambda x: size(x))
    overload(size)(lambda x: (lambda x: 8) if x == numba.int64 else None)
    assert kernel(1) == 8
    overload(size)(lambda x: (lambda x: 16) if x == numba.complex128 else None)
    assert kernel(1j) == 16
