"""The loops over a `ListedChain`. The sources of state i are ``column[start[i]:start[i + 1]]``."""

from __future__ import annotations

from wavefront.util.arrays import Floats, Int32s, Ints
from wavefront.util.jit import kernel

Entries = tuple[Ints, Int32s, Floats]  # start, column and rate
_MOST = 4  # states that an aggregate takes by choice; those left alone join it regardless


@kernel
def smooth(entries: Entries, exit_rate: Floats, given: Floats, x: Floats) -> None:
    """Run a Gauss-Seidel sweep in each direction."""
    start, column, rate = entries
    for step in range(2 * x.size):
        i = step if step < x.size else 2 * x.size - 1 - step
        if exit_rate[i] > 0:
            inflow = given[i]
            for k in range(start[i], start[i + 1]):
                inflow += rate[k] * x[column[k]]
            x[i] = inflow / exit_rate[i]


@kernel
def relax_bias(
    entries: Entries, exit_rate: Floats, residual: Floats, h: Floats, backward: bool
) -> None:
    """Run a Gauss-Seidel sweep of r + Q h = 0, and keep `residual` equal to the left side."""
    start, column, rate = entries
    for step in range(h.size):
        j = h.size - 1 - step if backward else step
        if exit_rate[j] > 0:
            change, residual[j] = residual[j] / exit_rate[j], 0.0
            h[j] += change
            for k in range(start[j], start[j + 1]):
                residual[column[k]] += rate[k] * change


@kernel
def add_drift(entries: Entries, h: Floats, total: Floats) -> None:
    """Add Q h to `total`, by differences, so that a large constant in h costs no digits."""
    start, column, rate = entries
    for j in range(h.size):
        for k in range(start[j], start[j + 1]):
            total[column[k]] += rate[k] * (h[j] - h[column[k]])


@kernel
def aggregate(
    entries: Entries, mass: Floats, flow: Floats, partner: Ints, size: Ints, lump: Ints
) -> int:
    """Join each state with the neighbour of its greatest flow; return the number of lumps.

    No other edge is ever used, so a weak link or a barrier is crossed only by a state that stands
    for all that lies behind it. States whose greatest flow is their leak, which `flow` comes in as,
    form one lump with those that have no neighbour: they would make any other look leaky. `size`
    comes in as 0, `partner` and `lump` as -1.
    """
    start, column, rate = entries
    for i in range(mass.size):
        for k in range(start[i], start[i + 1]):
            j = column[k]
            along = rate[k] * mass[j]
            if along > flow[i] or (partner[i] < 0 and along == flow[i]):
                flow[i], partner[i] = along, j
            if along > flow[j] or (partner[j] < 0 and along == flow[j]):
                flow[j], partner[j] = along, i
    count, lonely = 0, -1
    for i in range(mass.size):
        j = partner[i]
        if j < 0:
            if lump[i] < 0:
                if lonely < 0:
                    lonely, count = count, count + 1
                lump[i] = lonely
        elif lump[i] < 0 and lump[j] < 0:
            lump[i], lump[j], size[count] = count, count, 2
            count += 1
        elif min(lump[i], lump[j]) < 0 and size[max(lump[i], lump[j])] < _MOST:
            lump[i] = lump[j] = max(lump[i], lump[j])
            size[lump[i]] += 1
    for i in range(mass.size):
        if lump[i] < 0:
            lump[i] = lump[partner[i]]
    return count


@kernel
def lump_flows(
    entries: Entries,
    mass: Floats,
    lump: Ints,
    member_start: Ints,
    members: Ints,
    place: Ints,
    new_start: Ints,
    new_column: Int32s,
    flow: Floats,
) -> None:
    """List the flows between different lumps. `place` comes in as -1."""
    start, column, rate = entries
    count = 0
    for target in range(place.size):
        for member in range(member_start[target], member_start[target + 1]):
            i = members[member]
            for k in range(start[i], start[i + 1]):
                other = lump[column[k]]
                if other != target:
                    if place[other] < new_start[target]:
                        place[other], new_column[count], flow[count] = count, other, 0.0
                        count += 1
                    flow[place[other]] += rate[k] * mass[column[k]]
        new_start[target + 1] = count


@kernel
def list_entries(
    tiles: tuple[Ints, Ints, Ints, Floats],
    leaves: tuple[Ints, Ints, Ints, Floats],
    number: Int32s,
    free: Ints,
    column: Int32s,
    rate: Floats,
) -> None:
    """Expand scaled leaves between the states that have a number. With no room, only count."""
    first_row, first_column, leaf, scale = tiles
    start, rows, columns, values = leaves
    for link in range(leaf.size):
        for k in range(start[leaf[link]], start[leaf[link] + 1]):
            i, j = number[first_row[link] + rows[k]], number[first_column[link] + columns[k]]
            if i >= 0 and j >= 0:
                if column.size:
                    column[free[i]], rate[free[i]] = j, scale[link] * values[k]
                free[i] += 1


@kernel
def bottleneck(a: Int32s, b: Ints, flow: Floats, least: float, root: Ints, peak: Floats) -> float:
    """Join states along edges, given by falling flow, and return the narrowest join.

    That is the greatest factor by which the flow lies below one on each side, if those exceed
    `least`. `root` comes in as each state's own number, `peak` as 0.
    """
    narrowest = 1.0
    for k in range(flow.size):
        i, j = int(a[k]), int(b[k])
        while root[i] != i:
            root[i] = i = root[root[i]]
        while root[j] != j:
            root[j] = j = root[root[j]]
        if i != j:
            if min(peak[i], peak[j]) > least:
                narrowest = max(narrowest, min(peak[i], peak[j]) / flow[k])
            root[j], peak[i] = i, max(peak[i], peak[j], flow[k])
    return narrowest
