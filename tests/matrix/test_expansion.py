"""Listing a tiled matrix, against plain loops over its three levels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.tiled_matrices import random_matrix
from wavefront.matrix import expansion
from wavefront.matrix.expansion import expanded, rows_of


def entries(level, matrix):
    return range(level.start[matrix], level.start[matrix + 1])


def naive(matrix):
    layout, top, panels, leaves = matrix.layout, matrix.blocks, matrix.panels, matrix.leaves
    first, states = {}, 0
    for block, shape in enumerate(layout.block_shape):
        slots = range(layout.shape_start[shape], layout.shape_start[shape + 1])
        for tile, slot in enumerate(slots):
            first[block, tile] = states
            states += layout.tile_size[layout.tile_shape[slot]]
    dense = np.zeros((states, states))
    for edge in entries(top, 0):
        for link in entries(panels, top.child[edge]):
            for entry in entries(leaves, panels.child[link]):
                i = first[top.row[edge], panels.row[link]] + leaves.row[entry]
                j = first[top.column[edge], panels.column[link]] + leaves.column[entry]
                dense[i, j] += top.scale[edge] * panels.scale[link] * leaves.scale[entry]
    return dense


@pytest.mark.parametrize("at_a_time", [100, 1 << 19])
@pytest.mark.parametrize("seed", range(3))
def test_the_whole_matrix_is_listed_however_it_is_cut(seed, at_a_time, monkeypatch):
    monkeypatch.setattr(expansion, "_ENTRIES", at_a_time)
    matrix = random_matrix(seed, tiles=8)
    assert_allclose(expanded(matrix).toarray(), naive(matrix), rtol=1e-13)


@pytest.mark.parametrize("seed", range(3))
def test_chosen_rows_are_listed(seed):
    matrix = random_matrix(seed, tiles=8)
    chosen = np.arange(1, matrix.layout.states, 3)
    row, column, value = rows_of(matrix, chosen)
    found = np.zeros((len(chosen), matrix.layout.states))
    np.add.at(found, (row, column), value)
    assert_allclose(found, naive(matrix)[chosen], rtol=1e-13)


@pytest.mark.parametrize("seed", range(3))
def test_the_upper_triangle_is_that_of_the_states(seed):
    matrix = random_matrix(seed, tiles=8)
    assert_allclose(naive(matrix.upper()), np.triu(naive(matrix)), rtol=1e-13)
