"""Greedy colourings: neighbours differ in colour, and a sweep takes the colours in turn."""

from __future__ import annotations

import numpy as np

from wavefront.schedule.graph import BlockGraph
from wavefront.util.arrays import Ints


def greedy(graph: BlockGraph) -> Ints:
    """Give each block in turn the smallest colour that no neighbour has, then order the colours
    by falling size (Zhang, Parker and Kwiatkowska, section 3.2)."""
    import networkx

    undirected = graph.to_networkx().to_undirected(as_view=True)
    found = networkx.greedy_color(undirected, lambda *_: range(graph.blocks))
    colour = np.array([found[block] for block in range(graph.blocks)])
    by_size = np.argsort(-np.bincount(colour), kind="stable")
    return np.argsort(by_size)[colour]


def ordered(graph: BlockGraph) -> Ints:
    """Give each block the smallest colour above those of its earlier neighbours.

    Every pair of neighbours keeps its order, so the sweep equals the one in index order.
    """
    return graph.longest_paths(np.arange(graph.blocks), np.ones(graph.blocks)).astype(np.int64) - 1
