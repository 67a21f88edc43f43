"""Choosing the order of an explicit chain's states, and its cuts into blocks and tiles.

The user's order is kept where it can be, since it often follows the flow of the chain, which
Gauss-Seidel needs, and shows the structure that lets leaves repeat. The choice depends on the
matrix and the wanted number of blocks alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wavefront.explicit.tiling import layout_of, pattern_of
from wavefront.matrix.layout import Layout
from wavefront.matrix.ragged import expand, ranges, starts_of
from wavefront.util.arrays import Ints
from wavefront.util.jit import kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SMALL = 1 << 15  # a chain with fewer states is never renumbered
_BLOCK_SIZES = (4096, 60_000)
_BLOCKS = 1024  # wanted, where the sizes allow
_TILE_SIZES = (256, 1024, 4096, 16384)
_FULL = 64  # with so many entries a leaf, the cost of visiting the leaf no longer matters
_SCATTERED = 8  # with fewer, in the smallest tiles, the order is not worth keeping
_FEW = 0.02  # the share of transitions that may turn against an order that is worth keeping
_PARALLELISM = 8  # work divided by critical path, beyond which no other order is tried


@dataclass(frozen=True, slots=True, eq=False)
class Arrangement:
    """A chain's rates in the order chosen for solving, with its blocks and tiles."""

    matrix: csr_array  # by index
    order: Ints | None  # the user's position of each index; None if they are equal
    layout: Layout


@dataclass(frozen=True, slots=True, eq=False)
class _Plan:
    """A candidate order of the states, and its cuts into blocks."""

    order: Ints | None
    block_start: Ints


def arrange(
    matrix: csr_array, blocks: int | None, same_sweep: bool = False, irregular: bool = False
) -> Arrangement:
    """Order and cut a chain. With `same_sweep`, a sweep equals one in the matrix's own order.

    An `irregular` matrix has no leaves that repeat, and is swept quickest in large tiles.
    """
    states = matrix.shape[0]
    size, order = block_size(states, blocks), None
    if states >= _SMALL and not same_sweep and (fill := _fill(matrix, _TILE_SIZES[0])) < _SCATTERED:
        near = _neighbours_together(matrix)
        if _fill(nearer := permuted(matrix, near), _TILE_SIZES[0]) > 1.5 * fill:
            matrix, order = nearer, near

    tile = _tile_size(matrix)
    if blocks is None:
        size = max(size, min(tile, states // _PARALLELISM**2))
    strength = _cut_strength(matrix)
    plan = _Plan(None, _cuts(strength, np.array([0, states]), size, even=blocks is not None))
    if states >= _SMALL:
        plain = [plan]
        if blocks is None and tile == _TILE_SIZES[0]:  # smaller blocks have fewer neighbours
            plain += [_Plan(None, _cuts(strength, plan.block_start, size // k)) for k in (4, 8)]
        plan = _parallel_plan(matrix, plain, size, same_sweep)
    if plan.order is not None:
        matrix = permuted(matrix, plan.order)
        order = plan.order if order is None else order[plan.order]
        strength = _cut_strength(matrix)
    tile = _TILE_SIZES[-1] if irregular else _tile_size(matrix)
    tile_start = _cuts(strength, plan.block_start, tile)
    return Arrangement(matrix, order, layout_of(tile_start, plan.block_start))


def block_size(states: int, blocks: int | None) -> int:
    """Return about how many states a block should have."""
    if blocks is None:
        return int(np.clip(states // _BLOCKS, *_BLOCK_SIZES))
    return max(1, -(-states // blocks))


def inverse(order: Ints) -> Ints:
    """Return the inverse of a permutation."""
    place = np.empty(len(order), order.dtype)
    place[order] = np.arange(len(order))
    return place


def permuted(matrix: csr_array, order: Ints) -> csr_array:
    """Return the matrix whose state k is `order[k]`."""
    rows = matrix[order]
    column = inverse(order).astype(rows.indices.dtype)[rows.indices]
    result = type(matrix)((rows.data, column, rows.indptr), matrix.shape)
    result.sort_indices()
    return result


def _tile_size(matrix: csr_array) -> int:
    least, *larger = _TILE_SIZES
    if matrix.shape[0] < _SMALL or _fill(matrix, least) >= _FULL:
        return least
    # Such leaves are not shared, so each visit starts with misses of the cache.
    return next((size for size in larger if _fill(matrix, size) >= 4 * _FULL), larger[-1])


def _fill(matrix: csr_array, tile: int) -> float:
    """Estimate the entries a leaf, for tiles of this size."""
    entries = leaves = 1
    for top in np.linspace(0, matrix.shape[0] - tile, 32).astype(int):
        column = matrix.indices[matrix.indptr[top] : matrix.indptr[top + tile]]
        entries, leaves = entries + len(column), leaves + len(np.unique(column // tile))
    return entries / leaves


def _neighbours_together(matrix: csr_array) -> Ints:
    """Order the states by the method of Cuthill and McKee, which is breadth-first."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    return reverse_cuthill_mckee(matrix)[::-1].astype(np.int64)


def _parallel_plan(matrix: csr_array, plain: list[_Plan], size: int, same_sweep: bool) -> _Plan:
    """Return the first plan with enough parallelism, or else the one with clearly the most."""
    start, column = pattern_of(matrix)
    enough = min(_PARALLELISM, (len(plain[0].block_start) - 1) / 4)
    best, most = plain[0], 0.0
    for plan in _plans(matrix, plain, size, same_sweep):
        parallelism = _parallelism(start, column, plan)
        if parallelism > 1.5 * most or parallelism >= enough:
            best, most = plan, parallelism
        if most >= enough:
            break
    return best


def _plans(matrix: csr_array, plain: list[_Plan], size: int, same_sweep: bool) -> Iterator[_Plan]:
    """Yield plans, those that change the sweep least first."""
    yield from plain
    both_ways = pattern_of(matrix + matrix.T)
    yield from _by_colour(*both_ways, size, keep_order=True)
    if same_sweep:
        return
    states, blocks = matrix.shape[0], len(plain[0].block_start) - 1
    sample = np.arange(0, matrix.nnz, (matrix.nnz >> 16) | 1)
    source = np.searchsorted(matrix.indptr, sample, side="right") - 1
    target = matrix.indices[sample]
    near = np.abs(source - target) < states // 32
    ahead = np.count_nonzero(near & (source < target))
    if min(ahead, near.sum() - ahead) < near.sum() / 10:
        return  # a sweep carries a one-way flow from end to end, and any cut would stop it
    for strips in (2 * _PARALLELISM, _PARALLELISM, _PARALLELISM // 2):
        # A band: sweep several stretches of it side by side. The order changes only at their ends.
        turn = np.argsort(np.arange(blocks) % -(-blocks // strips), kind="stable")
        order = expand(plain[0].block_start, turn)[1]
        index = inverse(order)
        turned = (index[source] < index[target]) != (source < target)
        if np.count_nonzero(turned) <= _FEW * len(source):
            yield _Plan(order, starts_of(np.diff(plain[0].block_start)[turn]))
    if _fill(matrix, _TILE_SIZES[0]) < _SCATTERED:
        yield from _by_colour(*both_ways, size, keep_order=False)


def _by_colour(start: Ints, column: Ints, size: int, keep_order: bool) -> Iterator[_Plan]:
    """Yield the plan that sorts the states into independent sets, if those are large."""
    states = len(start) - 1
    colour = np.zeros(states, np.int64)
    _colour(start, column, keep_order, colour, np.full(states + 1, -1))
    counts = np.bincount(colour)
    if len(counts) * size <= states:
        yield _Plan(np.argsort(colour, kind="stable"), _split(starts_of(counts), size))


def _parallelism(start: Ints, column: Ints, plan: _Plan) -> float:
    """Return the states divided by those on the longest chain of blocks that wait for another."""
    sizes = np.diff(plan.block_start)
    order = np.arange(len(start) - 1) if plan.order is None else plan.order
    block_of = np.empty(len(order), np.int32)
    block_of[order] = np.repeat(np.arange(len(sizes)), sizes)
    finish = np.zeros(len(sizes), np.int64)
    _finish_times(
        start, column, order, plan.block_start, block_of, finish, np.full((2, len(sizes)), -1)
    )
    return len(order) / int(finish.max())


def _cut_strength(matrix: csr_array) -> Ints:
    """Weigh the transitions that cross the cut before each state, the short ones most."""
    steps = np.zeros(matrix.shape[0] + 1, np.int64)
    if len(steps) > _SMALL:
        _add_crossings(*pattern_of(matrix), steps)
    return np.cumsum(steps)


def _cuts(strength: Ints, fixed: Ints, size: int, even: bool = False) -> Ints:
    """Add cuts to the fixed ones, about `size` apart, where the least crosses.

    A cut depends on its surroundings only, so like parts of the matrix are cut alike.
    """
    if even or len(strength) <= _SMALL:
        return _split(fixed, size)
    strength = strength.copy()
    strength[fixed] = -1
    reach = size // 2
    least = _window_minima(strength, reach)
    # The first of equal minima wins.
    weakest = (strength < least[: len(strength)]) & (strength <= least[reach + 1 :])
    cuts = [0]
    for end in np.union1d(fixed, np.flatnonzero(weakest))[1:].tolist():
        while end - cuts[-1] > size + reach:
            first = cuts[-1] + size - reach
            window = strength[first : min(first + size, end - reach) + 1]
            ties = np.flatnonzero(window <= window.min() * 1.05)  # a slope is no weak spot
            cuts.append(first + int(ties[np.abs(ties - reach).argmin()]))
        cuts.append(end)
    return np.array(cuts)


def _window_minima(values: Ints, width: int) -> Ints:
    """Return the minimum of ``values[k - width:k]`` for k up to ``len(values) + width``."""
    edge = np.full(width, np.iinfo(np.int64).max)
    least, covered = np.concatenate([edge, values, edge]), 1
    while covered < width:
        step = min(covered, width - covered)
        least, covered = np.minimum(least[:-step], least[step:]), covered + step
    return least


def _split(cuts: Ints, size: int) -> Ints:
    """Cut each stretch evenly into pieces of at most `size`."""
    lengths = np.diff(cuts)
    pieces = -(-lengths // size)
    stretch, piece = ranges(np.zeros_like(pieces), pieces)
    offset = piece * lengths[stretch] // pieces[stretch]
    return np.append(cuts[stretch] + offset, cuts[-1])


@kernel
def _add_crossings(start: Ints, column: Ints, steps: Ints) -> None:
    for i in range(len(start) - 1):
        for k in range(start[i], start[i + 1]):
            low, high = min(i, column[k]), max(i, column[k])
            weight = int(2.0**40 / float(high - low) ** 2) + 1
            steps[low + 1] += weight
            steps[high + 1] -= weight


@kernel
def _colour(start: Ints, column: Ints, keep_order: bool, colour: Ints, taken: Ints) -> None:
    """Give each state the least colour above, or else unlike, those of its earlier neighbours."""
    for i in range(len(colour)):
        for k in range(start[i], start[i + 1]):
            if column[k] < i:
                taken[colour[column[k]]] = i
                if keep_order:
                    colour[i] = max(colour[i], colour[column[k]] + 1)
        while taken[colour[i]] == i:
            colour[i] += 1


@kernel
def _finish_times(
    start: Ints,
    column: Ints,
    order: Ints,
    block_start: Ints,
    block_of: Ints,
    finish: Ints,
    scratch: Ints,
) -> None:
    """Time a sweep on unlimited ranks. Until a block's turn, `finish` holds its earliest start."""
    seen, later = scratch[0], scratch[1]
    for block in range(len(finish)):
        waiting = 0
        for index in range(block_start[block], block_start[block + 1]):
            for k in range(start[order[index]], start[order[index] + 1]):
                other = block_of[column[k]]
                if seen[other] != block:
                    seen[other] = block
                    if other < block:
                        finish[block] = max(finish[block], finish[other])
                    elif other > block:
                        later[waiting] = other
                        waiting += 1
        finish[block] += block_start[block + 1] - block_start[block]
        for k in range(waiting):
            finish[later[k]] = max(finish[later[k]], finish[block])
