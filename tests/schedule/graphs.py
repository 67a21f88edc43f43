import networkx
import numpy as np

from wavefront.schedule.graph import BlockGraph, distinct_reads


def graph_of(edges, blocks, size=1000):
    size = np.full(blocks, size)
    return BlockGraph(size, 10.0 * size, distinct_reads(*np.array(edges).T, blocks))


def grid(side, size=1000):
    cells = networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(side, side))
    return graph_of(list(cells.to_directed().edges), side**2, size)
