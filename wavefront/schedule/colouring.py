"""Colouring the dependency graph (Zhang, Parker and Kwiatkowska, section 3.2 and Figure 5)."""

from __future__ import annotations

import numpy as np

from wavefront.schedule.graph import BlockGraph
from wavefront.settings import Colouring
from wavefront.util.arrays import Ints

LEAST_PART, _MOST_PARTS = 2.0**19, 256  # of a dissection: the work of each, and their number
THIN = 0.25  # the most work for its separators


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


def dissected(graph: BlockGraph) -> Ints:
    """Cut the blocks into runs, and put those that touch a later run after all the others.

    This is George's one-way dissection. The runs can be swept side by side even if the blocks form
    a single chain, but a sweep carries nothing from one to the next. So it suits only a smoother.
    """
    (block, other), work = graph.neighbours, graph.work
    index, share = np.arange(graph.blocks), (np.cumsum(work) - work / 2) / work.sum()
    for power in range(int(min(work.sum() / LEAST_PART, _MOST_PARTS)).bit_length() - 1, 0, -1):
        part, separator = (share * 2**power).astype(np.int64), np.zeros(graph.blocks, bool)
        separator[block[part[other] > part[block]]] = True
        if work[separator].sum() <= THIN * work.sum():
            return index + graph.blocks * separator
    return index
