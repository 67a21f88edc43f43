"""The resistance within lumps, which plain aggregation leaves out.

Take flows for conductances. Lumping shorts the edges within a lump, so the coarse chain diffuses
too quickly, by a factor of two a level, and its corrections fall short. The remedy puts each lump's
resistance, from its centre to the face that it turns to a neighbour, in series with the edge to
that neighbour. Both directions of the edge lose the same flow, so every lump stays in balance and
the stationary masses are kept. A weak link loses next to nothing.
"""

from __future__ import annotations

import numpy as np

from wavefront.matrix.ragged import group
from wavefront.solvers.multilevel.graph import IN, OUT, Arrays, Graph
from wavefront.util.arrays import Floats, Int32s, Int64s
from wavefront.util.jit import inlined, kernel
from wavefront.util.pointers import raw, shifted

_THROUGH = 1.25  # the resistance to a flow that passes through, over that to one that stays
# At most so much is taken of an edge's mean flow, and of its lesser one; more would over-correct.
_MOST, _TWO_WAY = 0.6, 0.65
_LARGEST = 32  # states; a larger lump is a star of light states, which add no resistance


def resistances(graph: Graph, mass: Floats, lump: Int32s, coarse: Graph) -> Floats:
    """Return for each edge of the contracted graph the resistance within the lump of its row."""
    members = group(lump[: graph.size] + 1, coarse.size + 1)
    found, place = np.zeros(len(coarse.column)), np.zeros(lump.max(initial=0) + 1, np.int64)
    faces = np.empty(_LARGEST * np.diff(coarse.start).max(initial=0))
    scratch = place, np.zeros(graph.size, np.int64), np.empty(_LARGEST**2), faces
    _resistances(graph[:], coarse[:], (mass, lump, *members, found), scratch)
    return found


def put_in_series(flows: Floats, resistance: Floats) -> None:
    """Take from both directions of each edge the flow that this resistance costs."""
    mean = (flows[:, OUT] + flows[:, IN]) / 2
    excess = mean * np.fmin(1 - 1 / (1 + _THROUGH * mean * resistance), _MOST)
    flows -= np.minimum(excess, _TWO_WAY * np.minimum(flows[:, OUT], flows[:, IN]))[:, None]


@kernel
def _resistances(
    graph: Arrays,
    coarse: Arrays,
    tables: tuple[Floats, Int32s, Int64s, Int64s, Floats],
    scratch: tuple[Int64s, Int64s, Floats, Floats],
) -> None:
    """A face's current enters by its edges, and is drawn off in proportion to the masses."""
    (start, column, flow), (coarse_start, coarse_column, _) = raw(graph), raw(coarse)
    mass, lump, member_start, members, found = raw(tables)
    place, position, inner, faces = raw(scratch)
    for own in range(coarse[0].size - 1):
        first, size = member_start[own + 1], member_start[own + 2] - member_start[own + 1]
        top, edges = coarse_start[own], coarse_start[own + 1] - coarse_start[own]
        if not 1 < size <= _LARGEST:
            continue
        total = 0.0
        for m in range(first, first + size):  # the heaviest state goes first, and is the ground
            total += mass[members[m]]
            if mass[members[m]] > mass[members[first]]:
                members[m], members[first] = members[first], members[m]
        for e in range(edges):
            place[coarse_column[top + e]] = e
        for m in range(size):
            position[members[first + m]] = m
        for k in range(size * size):
            inner[k] = 0.0
        for k in range(size * edges):
            faces[k] = 0.0
        for m in range(size):
            for k in range(start[members[first + m]], start[members[first + m] + 1]):
                mean, other = (flow[2 * k] + flow[2 * k + 1]) / 2, lump[column[k]]
                if other == own:
                    inner[size * m + position[column[k]]] += mean
                else:
                    faces[size * place[other] + m] += mean
        _factorise(inner, size)
        for e in range(edges):
            face, entering = shifted(faces, size * e), 0.0
            for m in range(size):
                entering += face[m]
            shares = 1 / entering, 1 / total
            for m in range(size):
                face[m] = face[m] * shares[0] - mass[members[first + m]] * shares[1]
            found[top + e] = _power(inner, size, face)


@inlined
def _factorise(inner: Floats, size: int) -> None:
    """Eliminate the states from the last on, without subtraction. The diagonal gets 1 / pivot."""
    for m in range(size - 1, 0, -1):
        row, pivot = shifted(inner, size * m), 0.0
        for other in range(m):
            pivot += row[other]
        row[m] = 1 / pivot if pivot > 0 else 0.0
        for other in range(m):
            if row[other] > 0:
                for third in range(m):
                    inner[size * other + third] += row[other] * row[m] * row[third]


@inlined
def _power(inner: Floats, size: int, current: Floats) -> float:
    """Return the power that these currents dissipate. They are overwritten."""
    power = 0.0
    for m in range(size - 1, 0, -1):
        voltage = current[m] * inner[size * m + m]
        power += current[m] * voltage
        for other in range(m):
            current[other] += inner[size * m + other] * voltage
    return power
