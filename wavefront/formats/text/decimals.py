"""Exact conversion between doubles and decimal text, one number or millions at a time.

The fast paths multiply by powers of ten held as sums of two doubles (Dekker, "A floating-point
technique for extending the available precision"), which is good to about 31 digits.
"""

from __future__ import annotations

import math
import re
from fractions import Fraction
from functools import cache

import numpy as np

from wavefront.errors import InputError
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import inlined
from wavefront.util.messages import shown

WHOLE_NUMBERS = f"the limit of 32 bits, {-(2**31):,} to {2**31 - 1:,}"
LEAST_POWER, GREATEST_POWER = -330, 345

_DECIMAL = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_FRACTION = re.compile(r"([-+]?([0-9]+)) ?/ ?([0-9]+)")
_MOST_DIGITS = 4000  # of each part of a fraction; Python converts little more
_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")


def real(text: str) -> float:
    """Read a decimal number or a fraction. The caller adds the place to the InputError."""
    plain = text.replace("\N{MINUS SIGN}", "-")
    if _DECIMAL.fullmatch(plain):
        plain = plain.lower().replace("d", "e")  # Fortran's exponent
        value, digits = float(plain), plain.partition("e")[0]
    elif (fraction := _FRACTION.fullmatch(plain)) and fraction[3].strip("0"):
        if max(len(fraction[2]), len(fraction[3])) > _MOST_DIGITS:
            raise InputError(f"{shown(text)} passes the limit of {_MOST_DIGITS:,} digits")
        digits = fraction[1]
        try:
            value = int(digits) / int(fraction[3])
        except OverflowError:
            value = math.inf
    else:
        raise InputError(f"{shown(text)} is not a number")
    if math.isinf(value) or (value == 0 and digits.strip("+-0.")):
        raise InputError(f"{shown(text)} is beyond the range of double precision")
    return value


def integer(text: str) -> int:
    """Read a whole number, which may be spelled as a real one, as NumPy and MATLAB do."""
    if _INTEGER.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text) and (value := real(text)).is_integer():
        return int(value)
    raise InputError(f"{shown(text)} is not a whole number")


@cache
def powers_of_ten() -> tuple[Floats, Floats, Ints]:
    """Return high, low and shift: 10**k is (high + low) * 2**shift, from k = LEAST_POWER on."""
    rows = []
    for k in range(LEAST_POWER, GREATEST_POWER + 1):
        shift = k * 3322 // 1000
        scaled = Fraction(10) ** k / Fraction(2) ** shift
        rows.append((float(scaled), float(scaled - Fraction(float(scaled))), shift))
    high, low, shifts = map(np.array, zip(*rows, strict=True))
    return high, low, shifts


@inlined
def product_error(a: float, b: float) -> float:
    """Return what rounding takes from a * b."""
    a_high = a * 134217729.0 - (a * 134217729.0 - a)
    b_high = b * 134217729.0 - (b * 134217729.0 - b)
    a_low, b_low = a - a_high, b - b_high
    return a_high * b_high - a * b + a_high * b_low + a_low * b_high + a_low * b_low


def seventeen_digits(values: Floats) -> tuple[Ints, Ints]:
    """Return the digits, as a whole number, and the exponent of each finite value's size."""
    high, low, shift = powers_of_ten()
    size = np.where(values == 0, 1.0, np.abs(values))
    exponent = np.searchsorted(_decades(), size, side="right") - 325
    fraction, binary = np.frexp(size)
    k = 16 - exponent - LEAST_POWER
    error = product_error.py_func(fraction, high[k]) + fraction * low[k]  # type: ignore[attr-defined]
    binary = binary + shift[k]
    digits = np.ldexp(fraction * high[k], binary).astype(np.int64)
    digits += np.rint(np.ldexp(error, binary)).astype(np.int64)
    carry = digits == 10**17
    return np.where(carry, 10**16, digits) * (values != 0), exponent + carry


@cache
def _decades() -> Floats:
    """The least double that is at least 10**k, from k = -324 on."""
    exact = (Fraction(10) ** k for k in range(-324, 309))
    return np.array(
        [math.nextafter(float(x), math.inf) if float(x) < x else float(x) for x in exact]
    )
