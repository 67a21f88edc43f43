"""Subtraction-free elimination, after Grassmann, Taksar and Heyman.

Eliminating a state sends its inflow on to its successors. A state's exit rate is never updated,
but summed afresh from its remaining rates and its leak, so nothing is ever subtracted: for a
right-hand side of one sign, every entry of the solution has a small relative error, however stiff
the chain. Rates may be complex, to carry a derivative through the same steps.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from wavefront.errors import TooLargeError
from wavefront.matrix.ragged import add_up, starts_of
from wavefront.matrix.rates import Numbers, Rates
from wavefront.solvers.direct.fronts import UNIT, eliminate, substitute
from wavefront.solvers.direct.ordering import minimum_degree, postorder
from wavefront.solvers.direct.watching import Watch, metered
from wavefront.util.arrays import Ints

MAX_WORK = 1e12  # multiply-adds
MAX_BYTES = 8e9
MAX_TRANSITIONS = 40_000_000
_DENSE = 300  # up to this many states, NumPy is done before compiled code has loaded


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    """An order of elimination and its cost. See `ordering` for fronts; children come first."""

    rank: Ints  # by state: its place in the order
    pivots: Ints  # by front
    border: Ints  # by front: at most this many later unknowns
    parent: Ints  # by front, but for the last

    @property
    def work(self) -> float:
        """The number of multiply-adds."""
        pivots, border = self.pivots.astype(float), self.border.astype(float)
        return float(np.sum((pivots + 1) * border * (border + pivots) + pivots**3 / 3))

    @property
    def nbytes(self) -> int:
        return 8 * (self.factor_size + self.stack_size + int(np.sum(self.pivots + self.border)))

    @property
    def factor_size(self) -> int:
        return int(np.sum(self.pivots * (self.pivots + self.border)))

    @property
    def stack_size(self) -> int:
        """The most entries in the current front and the borders that wait for their parents."""
        pushed = self.border**2
        popped = add_up(self.parent, pushed[:-1], len(pushed))
        below = np.cumsum(pushed - popped) - (pushed - popped)
        return int(np.max(below + (self.pivots + self.border) ** 2))


def plan(rates: Rates, work: float = MAX_WORK, watch: Watch | None = None) -> Plan | None:
    """Order the states; return None if elimination would pass `work` or the limit on memory."""
    if (size := rates.size) > _DENSE:
        found = _sparse_plan(rates, work, watch)
    else:  # a single front
        found = Plan(np.arange(size), np.array([size]), np.array([2]), np.zeros(0, np.int64))
    return found if found and found.work <= work and found.nbytes <= MAX_BYTES else None


def too_large(states: int, transitions: float = 0) -> TooLargeError:
    """Return the error for states that the direct method refuses."""
    limit = f"{MAX_WORK:.0e} operations or {MAX_BYTES / 1e9:.0f} GB of factors"
    if transitions > MAX_TRANSITIONS:
        limit = f"{MAX_TRANSITIONS:,} transitions, with {transitions:,.0f}"
    return TooLargeError(
        f"Eliminating {states:,} states passes the direct method's limit of {limit}. "
        "Use an iterative method, or leave the choice to auto."
    )


def stationary(
    rates: Rates,
    plan: Plan | None = None,
    component: Ints | None = None,
    watch: Watch | None = None,
) -> Numbers:
    """Return the stationary distribution of a chain with one closed class.

    If `component` numbers the states' classes from 0, each of them is normalised by itself.
    """
    nothing = np.zeros(rates.size)
    x, powers = _solve(rates, nothing, nothing, True, plan, watch)
    group = np.zeros(rates.size, np.int64) if component is None else component
    top = np.full(int(group.max()) + 1, powers.min())
    np.maximum.at(top, group[x != 0], powers[x != 0])
    powers = powers - top[group]
    return plain(x / add_up(group, plain(x, powers), len(top))[group], powers)


def occupation(
    rates: Rates,
    leak: Numbers,
    source: Numbers,
    plan: Plan | None = None,
    watch: Watch | None = None,
) -> Numbers:
    """Return the mean time in each state before leaking, from the start distribution `source`.

    It solves x_j (leak_j + sum_k r_jk) = source_j + sum_i x_i r_ij. Every state must reach a leak.
    """
    return plain(*_solve(rates, leak, source, True, plan, watch))


def wide_occupation(
    rates: Rates, leak: Numbers, source: Numbers, powers: Ints, plan: Plan, watch: Watch | None
) -> tuple[Numbers, Ints]:
    """Like `occupation`, with wide numbers for the source and the result."""
    top = max(powers[source != 0].tolist(), default=0)
    powers = np.where(source != 0, powers - top, 0).astype(np.int32)
    narrow = powers.min() >= -1
    given = plain(source, powers) if narrow else source
    x, found = _solve(rates, leak, given, True, plan, watch, None if narrow else powers)
    return x, (found + top).astype(np.int32)


def earned(
    rates: Rates,
    leak: Numbers,
    source: Numbers,
    rewards: Numbers,
    plan: Plan | None = None,
    watch: Watch | None = None,
) -> Numbers:
    """Return `occupation` times each row of `rewards`, even if the times themselves overflow."""
    x, powers = _solve(rates, leak, source, True, plan, watch)
    with np.errstate(all="ignore"):
        return np.array([plain(x * reward, powers).sum() for reward in rewards])


def expectation(
    rates: Rates,
    leak: Numbers,
    reward: Numbers,
    plan: Plan | None = None,
    watch: Watch | None = None,
) -> Numbers:
    """Return the mean reward from each state before leaking, earned at the rates `reward`.

    It solves x_i (leak_i + sum_j r_ij) = reward_i + sum_j r_ij x_j. Every state must reach a leak.
    """
    return plain(*_solve(rates, leak, reward, False, plan, watch))


def _solve(
    rates: Rates,
    leak: Numbers,
    given: Numbers,
    forward: bool,
    order: Plan | None,
    watch: Watch | None,
    given_powers: Ints | None = None,
) -> tuple[Numbers, Ints]:
    """Return the solution as wide numbers. See `fronts` for those, and for the equations."""
    size = rates.size
    leaking, fed = np.flatnonzero(leak), np.flatnonzero(given)
    keep = rates.row != rates.column
    sources = np.concatenate([rates.row[keep], leaking])
    targets = np.concatenate([rates.column[keep], np.full(len(leaking), size)])
    row = np.concatenate([targets if forward else sources, fed])
    column = np.concatenate([sources if forward else targets, np.full(len(fed), size + 1)])
    value = np.concatenate([rates.value[keep], leak[leaking], given[fed]])
    value = value.astype(np.result_type(value, np.float64), copy=False)
    powers: Ints = np.zeros(0, np.int32)
    if given_powers is not None:
        powers = np.append(np.zeros(len(sources), np.int32), given_powers[fed])
    elif size <= _DENSE:
        with suppress(FloatingPointError), np.errstate(all="raise"):
            return _solve_dense(size, row, column, value, forward), np.zeros(size, np.int32)
    order = order or plan(rates, watch=watch)
    if order is None:
        raise too_large(size)
    rank = np.append(order.rank, [size, size + 1])
    x, powers = _solve_fronts(order, rank[row], rank[column], value, powers, forward, watch)
    return x[order.rank], powers[order.rank]


def _solve_dense(size: int, row: Ints, column: Ints, value: Numbers, forward: bool) -> Numbers:
    matrix = np.zeros((size + 1, size + 2), value.dtype)
    np.add.at(matrix, (row, column), value)
    x = np.zeros(size + 2, value.dtype)
    x[-1] = 1
    for k in range(size):
        total = (matrix[k + 1 :, k] if forward else matrix[k, k + 1 : -1]).sum()
        if total == 0:
            x[k] = 1
            continue
        matrix[k, k + 1 :] /= total
        matrix[k + 1 :, k + 1 :] += matrix[k + 1 :, k, None] * matrix[k, k + 1 :]
    for k in np.flatnonzero(x[:size] == 0)[::-1]:
        x[k] = (matrix[k, k + 1 :] * x[k + 1 :]).sum()
    np.abs(x).sum()  # raises if normalising would overflow
    return x[:size]


def _solve_fronts(
    order: Plan,
    row: Ints,
    column: Ints,
    value: Numbers,
    value_powers: Ints,
    forward: bool,
    watch: Watch | None,
) -> tuple[Numbers, Ints]:
    fronts = len(order.pivots)
    front = np.repeat(np.arange(fronts), order.pivots)[np.minimum(row, column)]
    by_front = np.argsort(front, kind="stable")
    entry_start = starts_of(np.bincount(front, minlength=fronts))
    entries = (entry_start, row[by_front], column[by_front], value[by_front])
    value_powers = value_powers[by_front] if len(value_powers) else value_powers
    tree = (pivot_start := starts_of(order.pivots), np.bincount(order.parent, minlength=fronts))
    index_start = np.zeros(fronts + 1, np.int64)
    index = np.empty(int(np.sum(order.pivots + order.border)), np.int64)
    stack = np.empty(order.stack_size, value.dtype)
    factors = np.empty(order.factor_size, value.dtype)
    for wide in (True,) if len(value_powers) else (False, True):
        x = np.zeros(len(order.rank) + 2, value.dtype)
        stack_powers = np.zeros(len(stack) * wide, np.int32)
        factor_powers = np.zeros(len(factors) * wide, np.int32)
        stored = (index_start, index, factors, factor_powers)
        run = partial(
            eliminate, *tree, *entries, value_powers, forward, stack, stack_powers, *stored, x
        )
        if metered(run, order.work, "factorising" + " with a wider range" * wide, watch):
            break
    x[-1] = 1
    powers = np.zeros(len(x), np.int32)
    count = int(np.sum(order.pivots * np.diff(index_start)))
    metered(
        partial(substitute, pivot_start, *stored, count, x, powers), count, "substituting", watch
    )
    return x, powers


def plain(x: Numbers, powers: Ints) -> Numbers:
    """Round wide numbers to doubles, which may give zero or infinity."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        for step in range(min(4, int(np.abs(powers).max(initial=0)))):
            x = x * np.where(powers > step, UNIT, np.where(powers < -step, 1 / UNIT, 1.0))
    return x


def _sparse_plan(rates: Rates, work: float, watch: Watch | None) -> Plan | None:
    size = rates.size
    keep = rates.row != rates.column
    row, column = rates.row[keep].astype(np.int64), rates.column[keep].astype(np.int64)
    pairs = np.sort(np.concatenate([row * size + column, column * size + row]))
    row, column = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], size)
    # A hub, such as the state that every repair leads to, would make ordering quadratic: the hubs
    # form the last front, and are allowed for in every border.
    hub = np.bincount(row, minlength=size) > 10 * math.sqrt(size)
    keep = ~(hub[row] | hub[column])
    start = starts_of(np.bincount(row[keep], minlength=size))
    weight = (~hub).astype(np.int64)
    parent, border, steps = np.full(size, -1), np.zeros(size, np.int64), np.zeros(size, np.int64)
    run = partial(minimum_degree, start, column[keep], weight, float(work), parent, border, steps)
    fronts = metered(run, size, "ordering", watch)
    if fronts < 0:
        return None
    steps = steps[:fronts]
    number = np.full(size + 1, fronts)
    number[steps] = np.arange(fronts)
    merged = np.where((weight == 0) & ~hub, parent, np.arange(size))
    while not np.array_equal(further := merged[merged], merged):
        merged = further
    above = np.append(number[parent[steps]], fronts)
    place = np.zeros(fronts + 1, np.int64)
    postorder(above, place)
    front, by_place = place[number[merged]], np.argsort(place)
    rank = np.empty(size, np.int64)
    rank[np.argsort(front, kind="stable")] = np.arange(size)
    borders = np.append(border[steps] + np.count_nonzero(hub), 0)[by_place] + 2
    return Plan(
        rank, np.bincount(front, minlength=fronts + 1), borders, place[above[by_place]][:-1]
    )
