"""Products of dense matrices with no negative entry, in one double or in two.

They are ours rather than BLAS's so that the bits do not depend on its threads, and so that zeros
are skipped. A matrix has the shape (parts, n, n): an entry is the sum of its one or two parts.
"""

from __future__ import annotations

import numpy as np

from wavefront.kernels.simd import (
    WIDTH,
    Lanes,
    flush_denormals,
    load,
    multiply_add,
    restore_denormals,
    splat,
    store,
)
from wavefront.util.arrays import Floats
from wavefront.util.jit import inlined, kernel
from wavefront.util.pointers import doubles

STRIP = 4 * WIDTH  # n must be a multiple of this

_Row = tuple[Lanes, Lanes, Lanes, Lanes]  # of a strip


def add_product(a: Floats, b: Floats, total: Floats) -> None:
    """Add a b to `total`, which is neither of them. All are contiguous."""
    parts, n, _ = a.shape
    multiply = _add_single if parts == 1 else _add_doubled
    for j in range(0, n, STRIP):
        strip = np.ascontiguousarray(b[:, :, j : j + STRIP])  # which stays in the cache
        multiply(n, a.ctypes.data, strip.ctypes.data, total.ctypes.data + 8 * j)


def doubled_error(size: int) -> float:
    """Bound the relative error that a product in two doubles adds to an entry."""
    return 2 * (size + 8) ** 2 * 2.0**-106


@kernel
def _add_single(n: int, a_at: int, strip_at: int, total_at: int) -> None:
    """Two rows at a time, which halves the loads of the strip."""
    mode = flush_denormals()
    a, strip, total = doubles(a_at), doubles(strip_at), doubles(total_at)
    for at in range(0, n * n, 2 * n):
        upper, lower = _load_row(total, at), _load_row(total, at + n)
        for k in range(n):
            if a[at + k] + a[at + n + k] != 0:
                row = _load_row(strip, k * STRIP)
                upper, lower = _added(a[at + k], row, upper), _added(a[at + n + k], row, lower)
        for lane in range(4):
            store(total, at + lane * WIDTH, upper[lane])
            store(total, at + n + lane * WIDTH, lower[lane])
    restore_denormals(mode)


@kernel
def _add_doubled(n: int, a_at: int, strip_at: int, total_at: int) -> None:
    """Dekker's exact product and Knuth's exact sum keep what the leading parts lose."""
    mode = flush_denormals()
    a, strip, total, second = doubles(a_at), doubles(strip_at), doubles(total_at), n * n
    for i in range(n):
        for k in range(n):
            if a[i * n + k] != 0:
                x, rest = splat(a[i * n + k]), splat(a[second + i * n + k])
                x1, x2 = _halves(x)
                for j in range(0, STRIP, WIDTH):
                    y, at = load(strip, k * STRIP + j), i * n + j
                    (y1, y2), term = _halves(y), x * y
                    lost = ((x1 * y1 - term) + x1 * y2 + x2 * y1) + x2 * y2
                    cross = x * load(strip, (n + k) * STRIP + j) + rest * y
                    high, carry = _exact_sum(load(total, at), term)
                    store(total, at, high)
                    store(total, second + at, load(total, second + at) + (carry + (lost + cross)))
        for at in range(i * n, i * n + STRIP, WIDTH):
            high, low = _exact_sum(load(total, at), load(total, second + at))
            store(total, at, high)
            store(total, second + at, low)
    restore_denormals(mode)


@inlined
def _load_row(x: Floats, at: int) -> _Row:
    return load(x, at), load(x, at + WIDTH), load(x, at + 2 * WIDTH), load(x, at + 3 * WIDTH)


@inlined
def _added(factor: float, row: _Row, to: _Row) -> _Row:
    x = splat(factor)
    first, second = multiply_add(x, row[0], to[0]), multiply_add(x, row[1], to[1])
    return first, second, multiply_add(x, row[2], to[2]), multiply_add(x, row[3], to[3])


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
