"""The kernels of multifrontal, subtraction-free elimination.

They solve d_k x_k = sum_j W_kj x_j for the unknowns 0 to n - 1, numbered in the order of
elimination, where x_n = 0 stands for the states outside and x_(n+1) = 1 carries the right-hand
side. No d_k is given: it is the sum of what remains of column k (`forward`) or of row k.

A *wide* number is a mantissa times UNIT to an integer power, and neither overflows nor underflows.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from wavefront.matrix.rates import Numbers
from wavefront.solvers.direct.update import update
from wavefront.solvers.direct.watching import DONE, STOP
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import helper, inlined, kernel

UNIT = 2.0**400
_LARGE = 2.0**200  # mantissas lie between this and its inverse
_SAFE = 2.0**440  # a product of two plain numbers within this factor of 1 is still in range
_PANEL = 16  # pivots whose updates are applied in one pass over a front


@kernel
def eliminate(
    pivot_start: Ints,
    children: Ints,
    entry_start: Ints,
    row: Ints,
    column: Ints,
    value: Numbers,
    value_powers: Ints,
    forward: bool,
    stack: Numbers,
    stack_powers: Ints,
    index_start: Ints,
    index: Ints,
    factors: Numbers,
    factor_powers: Ints,
    x: Numbers,
    meter: Floats,
) -> bool:
    """Eliminate front after front, children first, and store each pivot's row divided by d_k.

    Front f has the unknowns ``index[index_start[f]:index_start[f + 1]]``, its pivots first. `x`
    gets a 1 where d_k is zero, at the last state of a closed class. The numbers are wide if the
    arrays of powers are not empty. Return False if plain numbers would leave their range. The
    meter counts multiply-adds.
    """
    wide = len(stack_powers) > 0
    source = len(x) - 1
    place = np.zeros(len(x), np.int64)
    spots = np.zeros(len(x), np.uint32)  # of a border; unsigned, to spare the checks of sign
    owner = np.zeros(len(x), np.int64)
    waiting = np.zeros(len(children), np.int64)  # the fronts whose borders are on the stack
    depth, top, stored = 0, 0, 0
    for front in range(len(children)):
        first, pivots = index_start[front], pivot_start[front + 1] - pivot_start[front]
        own = index[first:]
        size = 0
        owner[source] = front + 1
        for state in range(pivot_start[front], pivot_start[front + 1]):
            size = _admit(state, front, owner, place, own, size)
        for k in range(entry_start[front], entry_start[front + 1]):
            size = _admit(max(row[k], column[k]), front, owner, place, own, size)
        for k in range(depth - children[front], depth):
            for state in _border(waiting[k], pivot_start, index_start, index):
                size = _admit(state, front, owner, place, own, size)
        own[size], place[source] = source, size
        size += 1
        index_start[front + 1] = first + size

        matrix, powers = stack[top:], stack_powers[top:]
        for k in range(size * size):
            matrix[k] = 0.0
        for k in range(entry_start[front], entry_start[front + 1]):
            at = place[row[k]] * size + place[column[k]]
            if wide:
                mantissa, power = _widened(value[k])
                power += value_powers[k] if len(value_powers) else 0
                _add(matrix, powers, at, mantissa, power)
            else:
                matrix[at] += value[k]
        for _ in range(children[front]):
            depth -= 1
            border = _border(waiting[depth], pivot_start, index_start, index)
            top -= len(border) * len(border)
            for j in range(len(border)):
                spots[j] = place[border[j]]
            for i in range(len(border)):
                k, at = top + i * len(border), place[border[i]] * size
                target, given = matrix[at:], stack[k:]
                if wide:
                    for j in range(len(border)):
                        _add(matrix, powers, at + spots[j], given[j], np.int64(stack_powers[k + j]))
                else:
                    for j in range(len(border)):
                        target[spots[j]] += given[j]

        closed = x[pivot_start[front] :]
        if wide:
            _reduce_wide(matrix, powers, size, pivots, forward, closed, meter)
        elif not _reduce(matrix, size, pivots, forward, closed, meter):
            return False
        meter[DONE] += float(size) * (size - pivots)
        if meter[STOP]:
            return False

        _copy(factors[stored:], matrix, pivots * size)
        _copy(factor_powers[stored:], powers, pivots * size * wide)
        stored += pivots * size
        for i in range(pivots, size):
            _copy(stack[top:], matrix[i * size + pivots :], size - pivots)
            _copy(stack_powers[top:], powers[i * size + pivots :], (size - pivots) * wide)
            top += size - pivots
        waiting[depth] = front
        depth += 1
    return True


@kernel
def substitute(
    pivot_start: Ints,
    index_start: Ints,
    index: Ints,
    factors: Numbers,
    factor_powers: Ints,
    stored: int,
    x: Numbers,
    powers: Ints,
    meter: Floats,
) -> None:
    """Find the unknowns from the last to the first, as wide numbers. The meter counts factors."""
    for front in range(len(pivot_start) - 2, -1, -1):
        own = index[index_start[front] : index_start[front + 1]]
        for k in range(pivot_start[front + 1] - pivot_start[front] - 1, -1, -1):
            stored -= len(own)
            meter[DONE] += len(own)
            if meter[STOP]:
                return
            if x[own[k]] != 0:
                continue
            for j in range(k + 1, len(own)):
                power = np.int64(factor_powers[stored + j]) if len(factor_powers) else np.int64(0)
                factor, power = _normal(factors[stored + j], power)
                _add(x, powers, own[k], factor * x[own[j]], power + powers[own[j]])


@kernel
def add_flows(
    x: Numbers, powers: Ints, row: Ints, rate: Numbers, place: Ints, sums: Numbers, sum_powers: Ints
) -> None:
    """Add x in each row, times the rate, to the sum at each place. All but the rates are wide."""
    for k in range(len(row)):
        mass, power = _widened(x[row[k]])
        factor, more = _widened(rate[k])
        _add(sums, sum_powers, place[k], mass * factor, power + more + powers[row[k]])


@helper
def _reduce(
    matrix: Numbers, size: int, pivots: int, forward: bool, closed: Numbers, meter: Floats
) -> bool:
    """Eliminate a front's pivots in plain numbers; return False if they near the range's end."""
    for low in range(0, pivots, _PANEL):
        high = min(low + _PANEL, pivots)
        for k in range(low, high):
            at = k * size + k
            matrix[at] = 0.0
            total = matrix[at]
            for j in range(1, size - k - 1):
                total += matrix[at + j * size] if forward else matrix[at + j]
            if total == 0:
                closed[k] = 1.0
                continue
            for j in range(1, size - k):
                before = matrix[at + j]
                matrix[at + j] = after = before / total
                if not (_in_range(after) and _in_range(matrix[at + j * size])):
                    return False
                if after == 0 and before != 0:
                    return False
            for i in range(k + 1, min(high, size - 1)):
                own = i * size + k
                _add_row(matrix[own + 1 :], matrix[own], matrix[at + 1 :], size - k - 1)
            for i in range(high, size - 1 if k + 1 < high else 0):
                first, pivot = np.uint64(i * size + k), np.uint64(at)
                factor = matrix[first]
                for step in range(np.uint64(1), np.uint64(high - k)):
                    matrix[first + step] += factor * matrix[pivot + step]
        update(matrix, size, low, high)
        meter[DONE] += float(high - low) * (size - low) * (size - high)
        if meter[STOP]:
            break
    return True


@helper
def _reduce_wide(
    matrix: Numbers,
    powers: Ints,
    size: int,
    pivots: int,
    forward: bool,
    closed: Numbers,
    meter: Floats,
) -> None:
    for k in range(pivots):
        meter[DONE] += float(size - k) * (size - k - 1)
        if meter[STOP]:
            break
        at = k * size + k
        matrix[at] = 0.0
        for j in range(1, size - k - 1):
            other = at + j * size if forward else at + j
            _add(matrix, powers, at, matrix[other], np.int64(powers[other]))
        if matrix[at] == 0:
            closed[k] = 1.0
            continue
        for j in range(at + 1, at + size - k):
            matrix[j], powers[j] = _normal(matrix[j] / matrix[at], np.int64(powers[j] - powers[at]))
        row, row_powers = matrix[at + 1 :], powers[at + 1 :]
        for i in range(k + 1, size - 1):
            own = i * size + k
            factor, power = matrix[own], np.int64(powers[own])
            target, target_powers = matrix[own + 1 :], powers[own + 1 :]
            for j in range(size - k - 1 if factor != 0 else 0):
                _add(target, target_powers, j, factor * row[j], power + row_powers[j])


@inlined
def _add_row(target: Numbers, factor: Any, source: Numbers, count: int) -> None:
    if factor != 0:
        for j in range(count):
            target[j] += factor * source[j]


@inlined
def _copy(target: Numbers, source: Numbers, count: int) -> None:
    """The target may overlap the source, if it starts no later."""
    for j in range(count):
        target[j] = source[j]


@inlined
def _admit(state: int, front: int, owner: Ints, place: Ints, own: Ints, size: int) -> int:
    """Append a state to the front unless it is there; return the front's size."""
    if owner[state] == front + 1:
        return size
    owner[state], place[state], own[size] = front + 1, size, state
    return size + 1


@inlined
def _border(front: int, pivot_start: Ints, index_start: Ints, index: Ints) -> Ints:
    pivots = pivot_start[front + 1] - pivot_start[front]
    return index[index_start[front] + pivots : index_start[front + 1]]


@inlined
def _in_range(number: Any) -> bool:
    size = abs(number.real)
    return bool(size == 0 or 1 / _SAFE < size < _SAFE)


@inlined
def _normal(mantissa: Any, power: Any) -> tuple[Any, Any]:
    """Move a mantissa one unit towards its range. Free of branches, so that loops vectorise."""
    size = abs(mantissa.real) + abs(mantissa.imag)
    large, small = size > _LARGE, size < 1 / _LARGE
    factor = 1 / UNIT if large else (UNIT if small else 1.0)
    return mantissa * factor, power + np.int64(large) - np.int64(small)


@helper
def _widened(number: Any) -> tuple[Any, Any]:
    power = np.int64(0)
    for _ in range(3):
        number, power = _normal(number, power)
    return number, power


@inlined
def _add(mantissas: Numbers, powers: Ints, at: int, mantissa: Any, power: Any) -> None:
    """Add a wide number, or an unnormalised product of two, to the one at this place."""
    mantissa, power = _normal(mantissa, power)
    old, old_power = mantissas[at], np.int64(powers[at])
    power = old_power if mantissa == 0 else power
    old_power = power if old == 0 else old_power
    top = max(power, old_power)
    total = mantissa * _shrunk(top - power) + old * _shrunk(top - old_power)
    mantissas[at], powers[at] = _normal(total, top)


@inlined
def _shrunk(units: Any) -> float:
    return 1.0 if units == 0 else (1 / UNIT if units == 1 else 0.0)
