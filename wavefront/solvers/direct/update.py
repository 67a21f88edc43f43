"""The dense product that updates the rest of a front, which is most of elimination's work.

It is ours rather than BLAS's so that the bits do not depend on threads. A complex matrix is taken
as a real one of twice the width.
"""

from __future__ import annotations

import numpy as np

from wavefront.kernels.simd import WIDTH, load, load_below, multiply_add, splat, store_below
from wavefront.matrix.rates import Numbers
from wavefront.util.arrays import Floats
from wavefront.util.jit import helper, inlined
from wavefront.util.pointers import doubles, shifted

_ROWS = 6  # at a time: their sums fill the registers


@helper
def update(matrix: Numbers, size: int, low: int, high: int) -> None:
    """Add ``M[high:-1, low:high] @ M[low:high, high:]`` to ``M[high:-1, high:]``."""
    parts = matrix.itemsize // 8
    entries, stride = doubles(matrix.ctypes.data), parts * size
    depth, width = parts * (high - low), parts * (size - high)

    # The pivots' rows, in strips. A complex row is followed by itself times i.
    packed = np.zeros(depth * (width + WIDTH))
    for k in range(high - low):
        row = shifted(entries, (low + k) * stride + parts * high)
        for j in range(width):
            at = (j // WIDTH * depth + parts * k) * WIDTH + j % WIDTH
            packed[at] = row[j]
            if parts == 2:
                packed[at + WIDTH] = row[j - 1] if j % 2 else -row[j + 1]

    for i in range(high, size - 1, _ROWS):
        first, last = i * stride + parts * low, min(_ROWS, size - 1 - i) - 1
        _update_rows(shifted(entries, first), stride, last, packed, depth, width)


@inlined
def _update_rows(a: Floats, stride: int, last: int, packed: Floats, depth: int, width: int) -> None:
    """Each row has `depth` factors and then `width` entries. Row `last` repeats, if need be."""
    b, c = shifted(a, min(1, last) * stride), shifted(a, min(2, last) * stride)
    d, e = shifted(a, min(3, last) * stride), shifted(a, min(4, last) * stride)
    f, end = shifted(a, last * stride), depth + width
    zeros = 0
    while zeros < depth and not (
        a[zeros] or b[zeros] or c[zeros] or d[zeros] or e[zeros] or f[zeros]
    ):
        zeros += 1
    for j in range(depth, end if zeros < depth else 0, WIDTH):
        strip = shifted(doubles(packed.ctypes.data), (j - depth) * depth)
        u, v, w = load_below(a, j, end), load_below(b, j, end), load_below(c, j, end)
        x, y, z = load_below(d, j, end), load_below(e, j, end), load_below(f, j, end)
        for k in range(zeros, depth):
            row = load(strip, k * WIDTH)
            u, v = multiply_add(splat(a[k]), row, u), multiply_add(splat(b[k]), row, v)
            w, x = multiply_add(splat(c[k]), row, w), multiply_add(splat(d[k]), row, x)
            y, z = multiply_add(splat(e[k]), row, y), multiply_add(splat(f[k]), row, z)
        store_below(a, j, end, u)
        store_below(b, j, end, v)
        store_below(c, j, end, w)
        store_below(d, j, end, x)
        store_below(e, j, end, y)
        store_below(f, j, end, z)
