"""Products of dense matrices with no negative entry, in one double or in two.

They are ours rather than BLAS's so that the bits do not depend on its threads, and so that zeros
are skipped. A matrix has the shape (parts, n, n): an entry is the sum of its one or two parts.
"""

from __future__ import annotations

from wavefront.arrays import Floats
from wavefront.jit import inlined, kernel
from wavefront.matrix.pointers import doubles
from wavefront.matrix.simd import (
    WIDTH,
    Lanes,
    flush_denormals,
    load,
    multiply_add,
    restore_denormals,
    splat,
    store,
)

STRIP = 4 * WIDTH  # n must be a multiple of this


def add_product(a: Floats, b: Floats, total: Floats) -> None:
    """Add a b to `total`, which is neither of them. All are contiguous."""
    multiply = _add_single if len(a) == 1 else _add_doubled
    multiply(a.shape[1], a.ctypes.data, b.ctypes.data, total.ctypes.data)


def doubled_error(size: int) -> float:
    """Bound the relative error that a product in two doubles adds to an entry."""
    return 2 * (size + 8) ** 2 * 2.0**-106


@kernel
def _add_single(n: int, a_at: int, b_at: int, total_at: int) -> None:
    mode = flush_denormals()
    a, b, total = doubles(a_at), doubles(b_at), doubles(total_at)
    for j in range(0, n, STRIP):
        for i in range(n):
            at = i * n + j
            p, q = load(total, at), load(total, at + WIDTH)
            r, s = load(total, at + 2 * WIDTH), load(total, at + 3 * WIDTH)
            for k in range(n):
                if a[i * n + k] != 0:
                    factor, row = splat(a[i * n + k]), k * n + j
                    p = multiply_add(factor, load(b, row), p)
                    q = multiply_add(factor, load(b, row + WIDTH), q)
                    r = multiply_add(factor, load(b, row + 2 * WIDTH), r)
                    s = multiply_add(factor, load(b, row + 3 * WIDTH), s)
            store(total, at, p)
            store(total, at + WIDTH, q)
            store(total, at + 2 * WIDTH, r)
            store(total, at + 3 * WIDTH, s)
    restore_denormals(mode)


@kernel
def _add_doubled(n: int, a_at: int, b_at: int, total_at: int) -> None:
    """Dekker's exact product and Knuth's exact sum keep what the leading parts lose."""
    mode = flush_denormals()
    a, b, total, second = doubles(a_at), doubles(b_at), doubles(total_at), n * n
    for j in range(0, n, WIDTH):
        for i in range(n):
            high, low = load(total, i * n + j), load(total, second + i * n + j)
            for k in range(n):
                if a[i * n + k] != 0:
                    x, y = splat(a[i * n + k]), load(b, k * n + j)
                    (x1, x2), (y1, y2), term = _halves(x), _halves(y), x * y
                    lost = ((x1 * y1 - term) + x1 * y2 + x2 * y1) + x2 * y2
                    cross = x * load(b, second + k * n + j) + splat(a[second + i * n + k]) * y
                    high, carry = _exact_sum(high, term)
                    low = low + (carry + (lost + cross))
            high, low = _exact_sum(high, low)
            store(total, i * n + j, high)
            store(total, second + i * n + j, low)
    restore_denormals(mode)


@inlined
def _halves(x: Lanes) -> tuple[Lanes, Lanes]:
    stretched = x * splat(2.0**27 + 1)
    upper = stretched - (stretched - x)
    return upper, x - upper


@inlined
def _exact_sum(a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)
