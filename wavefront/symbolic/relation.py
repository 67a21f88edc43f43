"""Events between the reachable states, as a diagram with factors on its edges.

A node stands for what is left of an event between two nodes of the reachable set. Events are not
summed: each has a root of its own, and they share what they have in common below.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wavefront.matrix.ragged import distinct_rows, starts_of
from wavefront.matrix.tiled import Entries
from wavefront.symbolic.levels import Level
from wavefront.symbolic.store import Store
from wavefront.util.arrays import Ints
from wavefront.util.memory import require_memory

BYTES_AN_ENTRY = 160  # at the peak of cutting


class RelationLevel(NamedTuple):
    """The transitions' diagram at one variable. Rows and columns are edges of the set's `Level`."""

    source: Ints  # by node
    target: Ints
    edges: Entries  # a child is a node of the next level, or 0 at the last


def relate(
    store: Store,
    levels: Sequence[Level],
    places: Sequence[Ints],
    events: Sequence[int],
    states: Sequence[int],
    self_loops: bool,
) -> list[RelationLevel]:
    """Follow each event from its states. A node may turn out to have no path to the last level."""
    event = np.array(events, np.int64)
    subset = np.array(states, np.int64) << 1 | (not self_loops)
    source: Ints
    target: Ints
    child: Ints
    source = target = np.zeros(len(event), np.int64)
    relation = []
    for depth, (level, place) in enumerate(zip(levels, places, strict=False)):
        jobs = np.column_stack([event, subset >> 1, place[source], place[target], subset & 1])
        job, row, column, scale, event, subset = store.steps(depth, jobs).T
        row, column = row + level.start[source][job], column + level.start[target][job]
        child, first = np.zeros(len(job), np.int64), job[:0]
        if depth + 1 < len(levels):
            nodes = level.child[row] << 32 | level.child[column]
            child, first = distinct_rows(event, subset, nodes)
        require_memory(BYTES_AN_ENTRY * len(job), "the matrix of this model")
        start = starts_of(np.bincount(job, minlength=len(jobs)))
        edges = Entries(start, row, column, scale.copy().view(np.float64), child)
        relation.append(RelationLevel(source, target, _merged(edges)))
        event, subset = event[first], subset[first]
        source, target = level.child[row[first]], level.child[column[first]]
    store.trim()
    return relation


def _merged(edges: Entries) -> Entries:
    """Add to a row's last move, which assigns nothing, any that assigns the value it has.

    Across synchronised modules, such twins would multiply the stored entries by two each.
    """
    ends = np.append(edges.row[1:] != edges.row[:-1], True)
    ends[edges.start[1:][np.diff(edges.start) > 0] - 1] = True
    early, lasts = np.flatnonzero(~ends), np.flatnonzero(ends)
    last = lasts[np.searchsorted(lasts, early)]
    twin = (edges.column[early] == edges.column[last]) & (edges.child[early] == edges.child[last])
    if not twin.any():
        return edges
    np.add.at(edges.scale, last[twin], edges.scale[early[twin]])
    edges.scale[early[twin]] = 0
    return edges.kept(edges.scale != 0)
