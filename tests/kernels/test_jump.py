"""A step of uniformisation equals the product with the expanded matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.tiled_matrices import LocalVector, random_matrix
from wavefront.kernels.jump import UniformisationStep
from wavefront.kernels.operator import Operator
from wavefront.matrix.expansion import expanded
from wavefront.matrix.field import Field, row_sums


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_jump_is_the_product_with_the_uniformised_matrix(seed, masked):
    matrix, random = random_matrix(seed, tiles=12), np.random.default_rng(seed)
    layout, rates = matrix.layout, expanded(matrix)
    x, marks = random.random(layout.states), 1.0 * (random.random(layout.states) < 0.7)
    active = Field.from_array(layout, marks) if masked else None
    exits, last = rates.sum(axis=1), layout.blocks - 1
    tick, figures = 0.9 / exits.max(), np.empty((layout.blocks, 1))
    old, new = LocalVector(layout, x), LocalVector(layout, np.full(layout.states, np.nan))

    jump = UniformisationStep(
        Operator(matrix, cores=False), row_sums(matrix), active, old, new, tick, (last, 0)
    )
    jump.run(np.arange(layout.blocks), figures)

    assert_allclose(
        new.values, (x + tick * (rates @ x - exits * x)) * (marks if masked else 1), 1e-13
    )
    assert figures.sum() == new.values[layout.block_start[last]]
