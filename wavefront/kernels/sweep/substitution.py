"""The second part of the kernel: the new values of a batch, row by row through its core.

Each is ``kept * old + gain * (inflow + core's row . values)``.
"""

from __future__ import annotations

from typing import NamedTuple

from wavefront.kernels.cores import CoreArrays
from wavefront.kernels.simd import (
    WIDTH,
    Lanes,
    absolute,
    any_above,
    larger,
    load,
    multiply_add,
    splat,
    store,
    where,
)
from wavefront.kernels.sweep.interleaving import FIELD_HEAD
from wavefront.matrix.pointers import doubles
from wavefront.util.arrays import Floats
from wavefront.util.jit import inlined

_Tally = tuple[Lanes, Lanes, Lanes, Lanes]  # relative change, total, change, change of flow


class Rule(NamedTuple):
    scale: float
    keep: float
    solve: int  # 1 to divide by the diagonal, 0 for a product
    backward: int


class Batch(NamedTuple):
    """Pointers into the scratch space, all laid out alike."""

    values: Floats
    inflow: Floats
    result: Floats  # `values` for a sweep, else `inflow`
    changes: Floats
    before: Floats  # a lone tile's old values
    diagonal: int  # the address of a field's room
    active: int  # likewise, or 0
    sums: Floats  # a tally, then each weight's dot product, then its change


@inlined
def solve_lanes(cores: CoreArrays, core: int, rule: Rule, batch: Batch) -> None:
    if rule.solve and not batch.active:  # the usual case gets a loop without these tests
        _solve_lanes(cores, core, rule, batch, 0)
    else:
        _solve_lanes(cores, core, rule, batch, batch.active)


@inlined
def _solve_lanes(cores: CoreArrays, core: int, rule: Rule, batch: Batch, active: int) -> None:
    first, end = cores.start[core], cores.start[core + 1]
    row, stop, step = (end - 1, first - 1, -1) if rule.backward else (first, end, 1)
    tally = _resume(batch.sums)
    while row != stop:
        at, k = WIDTH * cores.state[row], cores.row_start[row]
        pulled = load(batch.inflow, at)
        while k < cores.row_start[row + 1]:
            source = load(batch.values, WIDTH * cores.column[k])
            pulled = multiply_add(splat(cores.value[k]), source, pulled)
            k += 1
        old, diagonal = load(batch.values, at), _field(batch.diagonal, at)
        kept, gain = _coefficients(rule, diagonal, active, at)
        new = multiply_add(gain, pulled, kept * old)
        store(batch.result, at, new)
        tally = _count(tally, old, new, diagonal, batch.changes, at)
        row += step
    _pause(tally, batch.sums)


@inlined
def solve_one(cores: CoreArrays, core: int, rule: Rule, batch: Batch) -> None:
    first, end = cores.start[core], cores.start[core + 1]
    values, base, result, gains = batch.values, batch.inflow, batch.result, batch.changes
    size, at = end - first, 0
    while at < size:
        old = load(values, at)
        kept, gain = _coefficients(rule, _field(batch.diagonal, at), batch.active, at)
        store(batch.before, at, old)
        store(gains, at, gain)
        store(base, at, multiply_add(gain, load(base, at), kept * old))
        at += WIDTH

    row, stop, step = (end - 1, first - 1, -1) if rule.backward else (first, end, 1)
    while row != stop:
        pulled, k = 0.0, cores.row_start[row]
        while k < cores.row_start[row + 1]:
            pulled += cores.value[k] * values[cores.column[k]]
            k += 1
        i = cores.state[row]
        result[i] = base[i] + gains[i] * pulled
        row += step

    tally, at = _resume(batch.sums), 0
    while at < size:
        old, diagonal = load(batch.before, at), _field(batch.diagonal, at)
        tally = _count(tally, old, load(result, at), diagonal, batch.changes, at)
        at += WIDTH
    _pause(tally, batch.sums)


@inlined
def weigh(batch: Batch, length: int, room: int, number: int, weights: int) -> None:
    """Add to the sums of one of the weights."""
    dot_at, change_at = WIDTH * (4 + number), WIDTH * (4 + weights + number)
    dot, change, at = load(batch.sums, dot_at), load(batch.sums, change_at), 0
    while at < length:
        weight = _field(room, at)
        dot = multiply_add(weight, load(batch.result, at), dot)
        change = multiply_add(absolute(weight), load(batch.changes, at), change)
        at += WIDTH
    store(batch.sums, dot_at, dot)
    store(batch.sums, change_at, change)


@inlined
def _field(room: int, at: int) -> Lanes:
    return load(doubles(room), 0) + load(doubles(room), FIELD_HEAD + at)


@inlined
def _coefficients(rule: Rule, diagonal: Lanes, active: int, at: int) -> tuple[Lanes, Lanes]:
    step = splat(rule.scale)
    if active:
        step = where(_field(active, at), step)
    if rule.solve:
        return splat(1.0) - where(diagonal, step), where(diagonal, step / diagonal)
    return splat(rule.keep) - step * diagonal, step


@inlined
def _count(
    tally: _Tally, old: Lanes, new: Lanes, diagonal: Lanes, changes: Floats, at: int
) -> _Tally:
    relative, total, change, flow = tally
    delta, size = absolute(new - old), absolute(new)
    store(changes, at, delta)
    if any_above(delta, relative * size):  # spares most divisions
        relative = larger(delta / size, relative)
    return relative, total + size, change + delta, multiply_add(diagonal, delta, flow)


@inlined
def _resume(sums: Floats) -> _Tally:
    return load(sums, 0), load(sums, WIDTH), load(sums, 2 * WIDTH), load(sums, 3 * WIDTH)


@inlined
def _pause(tally: _Tally, sums: Floats) -> None:
    store(sums, 0, tally[0])
    store(sums, WIDTH, tally[1])
    store(sums, 2 * WIDTH, tally[2])
    store(sums, 3 * WIDTH, tally[3])
