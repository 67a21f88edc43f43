"""The second half of a sweep: the new values of some tiles, by substitution row after row.

Each is ``kept * old + gain * (inflow + core's row . values)``.
"""

from __future__ import annotations

from typing import NamedTuple

from wavefront.kernels import simd
from wavefront.kernels.cores import CoreArrays
from wavefront.kernels.simd import WIDTH, Lanes, load, splat, store
from wavefront.kernels.sweep.interleaving import FIELD_HEAD
from wavefront.util.arrays import Floats
from wavefront.util.jit import inlined
from wavefront.util.pointers import address_of, doubles, shifted

_Totals = tuple[Lanes, Lanes, Lanes, Lanes]  # relative change, total, change, change of flow


class Rule(NamedTuple):
    """The coefficients and direction of a sweep or a product."""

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
    sums: Floats  # the totals, then each weight's dot product, then its change


@inlined
def solve_lanes(cores: CoreArrays, core: int, rule: Rule, batch: Batch) -> None:
    """Compute the new values of several tiles with the same inner rates, one in each lane."""
    if rule.solve and not batch.active:  # the usual case gets a loop without these tests
        _solve_lanes(cores, core, rule, batch, 0)
    else:
        _solve_lanes(cores, core, rule, batch, batch.active)


@inlined
def _solve_lanes(cores: CoreArrays, core: int, rule: Rule, batch: Batch, active: int) -> None:
    first, end = cores.start[core], cores.start[core + 1]
    row, stop, step = (end - 1, first - 1, -1) if rule.backward else (first, end, 1)
    totals = _load_totals(batch.sums)
    while row != stop:
        at, k = WIDTH * cores.state[row], cores.row_start[row]
        pulled = load(batch.inflow, at)
        while k < cores.row_start[row + 1]:
            source = load(batch.values, WIDTH * cores.column[k])
            pulled = simd.multiply_add(splat(cores.value[k]), source, pulled)
            k += 1
        old, diagonal = load(batch.values, at), _field(batch.diagonal, at)
        kept, gain = _coefficients(rule, diagonal, active, at)
        new = simd.multiply_add(gain, pulled, kept * old)
        store(batch.result, at, new)
        totals = _added(totals, old, new, diagonal, batch.changes, at)
        row += step
    _store_totals(totals, batch.sums)


@inlined
def solve_one(cores: CoreArrays, core: int, rule: Rule, batch: Batch) -> None:
    """Compute the new values of a single tile."""
    first, end = cores.start[core], cores.start[core + 1]
    values, base, result, gains = batch.values, batch.inflow, batch.result, batch.changes
    size, at = end - first, 0
    while at < size:
        old = load(values, at)
        kept, gain = _coefficients(rule, _field(batch.diagonal, at), batch.active, at)
        store(batch.before, at, old)
        store(gains, at, gain)
        store(base, at, simd.multiply_add(gain, load(base, at), kept * old))
        at += WIDTH

    if cores.row_start[first] == cores.row_start[end]:
        for at in range(0, size, WIDTH):
            store(result, at, load(base, at))
    elif cores.path[core] and address_of(result) == address_of(values):
        _sweep_path(shifted(cores.value, cores.row_start[first]), size, rule.backward, batch)
    else:
        row, stop, step = (end - 1, first - 1, -1) if rule.backward else (first, end, 1)
        while row != stop:
            pulled, k = 0.0, cores.row_start[row]
            while k < cores.row_start[row + 1]:
                pulled += cores.value[k] * values[cores.column[k]]
                k += 1
            i = cores.state[row]
            result[i] = base[i] + gains[i] * pulled
            row += step

    totals, at = _load_totals(batch.sums), 0
    while at < size:
        old, diagonal = load(batch.before, at), _field(batch.diagonal, at)
        totals = _added(totals, old, load(result, at), diagonal, batch.changes, at)
        at += WIDTH
    _store_totals(totals, batch.sums)


@inlined
def _sweep_path(rates: Floats, size: int, backward: int, batch: Batch) -> None:
    """Keep the latest value in a register, so that a state waits for a single instruction."""
    values, base, gains = batch.values, batch.inflow, batch.changes
    behind, ahead = shifted(rates, backward), shifted(rates, 1 - backward)
    (i, last, step), latest = (size - 1, 0, -1) if backward else (0, size - 1, 1), 0.0
    while i != last:
        rest = simd.fused(gains[i], ahead[2 * i] * values[i + step], base[i])
        values[i] = latest = simd.fused(gains[i] * behind[2 * i], latest, rest)
        i += step
    values[i] = base[i] + gains[i] * behind[2 * i] * latest


@inlined
def weigh(batch: Batch, length: int, room: int, number: int, weights: int) -> None:
    """Add to the sums of one of the weights."""
    dot_at, change_at = WIDTH * (4 + number), WIDTH * (4 + weights + number)
    dot, change, at = load(batch.sums, dot_at), load(batch.sums, change_at), 0
    while at < length:
        weight = _field(room, at)
        dot = simd.multiply_add(weight, load(batch.result, at), dot)
        change = simd.multiply_add(simd.absolute(weight), load(batch.changes, at), change)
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
        step = simd.where(_field(active, at), step)
    if rule.solve:
        return splat(1.0) - simd.where(diagonal, step), simd.where(diagonal, step / diagonal)
    return splat(rule.keep) - step * diagonal, step


@inlined
def _added(
    totals: _Totals, old: Lanes, new: Lanes, diagonal: Lanes, changes: Floats, at: int
) -> _Totals:
    relative, total, change, flow = totals
    delta, size = simd.absolute(new - old), simd.absolute(new)
    store(changes, at, delta)
    if simd.any_above(delta, relative * size):  # spares most divisions
        relative = simd.larger(delta / size, relative)
    return relative, total + size, change + delta, simd.multiply_add(diagonal, delta, flow)


@inlined
def _load_totals(sums: Floats) -> _Totals:
    return load(sums, 0), load(sums, WIDTH), load(sums, 2 * WIDTH), load(sums, 3 * WIDTH)


@inlined
def _store_totals(totals: _Totals, sums: Floats) -> None:
    store(sums, 0, totals[0])
    store(sums, WIDTH, totals[1])
    store(sums, 2 * WIDTH, totals[2])
    store(sums, 3 * WIDTH, totals[3])
