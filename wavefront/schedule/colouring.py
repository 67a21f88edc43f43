"""Colouring the dependency graph (Zhang, Parker and Kwiatkowska, section 3.2 and Figure 5)."""

from __future__ import annotations

import numpy as np

from wavefront.schedule.graph import BlockGraph
from wavefront.settings import Colouring
from wavefront.util.arrays import Ints

TWISTED_WORK = 2.0**20  # a smaller chain is left to one rank
NARROW = 8  # the work over the critical path; with more, one wavefront keeps several ranks busy


def colours(graph: BlockGraph, rule: Colouring) -> Ints:
    """Return each block's colour, from 0. Neighbours differ in colour."""
    return greedy(graph) if rule == "greedy" and graph.blocks > 1 else ordered(graph)


def greedy(graph: BlockGraph) -> Ints:
    """Give each block in turn the first colour that no neighbour has; sort the colours by size."""
    import networkx

    undirected = networkx.empty_graph(graph.blocks)
    undirected.add_edges_from(np.transpose(graph.neighbours).tolist())
    found = networkx.greedy_color(undirected, lambda *_: range(graph.blocks))
    colour = np.array([found[block] for block in range(graph.blocks)])
    by_size = np.argsort(-np.bincount(colour), kind="stable")
    return np.argsort(by_size)[colour]


def ordered(graph: BlockGraph) -> Ints:
    """Give each block the smallest colour above those of its earlier neighbours.

    Every pair of neighbours keeps its order, so the sweep, unlike the paper's, is in index order.
    """
    return graph.longest_paths(np.arange(graph.blocks), np.ones(graph.blocks)).astype(np.int64) - 1


def twist(graph: BlockGraph) -> int:
    """Return the block from which a smoother sweeps outwards both ways, or 0 for index order.

    The halves are swept side by side even if the blocks form a single chain. As in a twisted
    factorisation, a sweep inwards and one outwards still carry a change from end to end.
    """
    work = np.cumsum(graph.work)
    if work[-1] < TWISTED_WORK:
        return 0
    path = graph.longest_paths(np.arange(graph.blocks), graph.work).max()
    middle = np.searchsorted(work - graph.work / 2, work[-1] / 2)
    return int(middle) if work[-1] < NARROW * path else 0
