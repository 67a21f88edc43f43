"""Time-bounded measures of small chains in decimals of a hundred digits."""

from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np


def exponential(rates, time, keep=None, reward=None):
    """Return exp(Q time) as fractions, for a chain that is lost on leaving the states `keep`.

    With `reward`, return the integral of that matrix times the reward instead.
    """
    size = len(rates)
    keep = np.ones(size, bool) if keep is None else np.asarray(keep)
    with localcontext(prec=100):
        decimal = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])
        q = decimal(np.zeros((size + 1, size + 1)))
        q[:size, :size] = decimal(rates * keep * keep[:, None])
        q[range(size), range(size)] = -decimal(rates * keep[:, None]).sum(axis=1)
        if reward is not None:
            q[:size, size] = decimal(reward * keep)
        halvings = int(abs(q).max() * Decimal(time)).bit_length() + 12
        q *= Decimal(time) / 2**halvings
        total = term = decimal(np.eye(size + 1))
        for k in range(1, size + 14):
            term = term @ q / k
            total = total + term
        for _ in range(halvings):
            total = total @ total
        total[abs(total) < Decimal("1e-400")] = 0
    result = np.vectorize(Fraction, otypes=[object])(total)
    if reward is not None:
        return result[:size, size]
    return result[:size, :size] * keep.astype(int).astype(object)
