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


@pytest.mark.parametrize("seed", range(2))
def test_a_jump_with_momentum_is_measured_and_added_up(seed):
    matrix, random = random_matrix(seed, tiles=12), np.random.default_rng(seed)
    layout, rates = matrix.layout, expanded(matrix)
    x, earlier, sums, measure, constant = random.normal(size=(5, layout.states))
    exits, figures = rates.sum(axis=1), np.empty((layout.blocks, 3))
    old, new, total = (LocalVector(layout, each.copy()) for each in (x, earlier, sums))
    measured, earned = (Field.from_array(layout, each) for each in (measure, constant))

    given = Operator(matrix, cores=False), row_sums(matrix), None, old, new, 0.01
    jump = UniformisationStep(
        *given, momentum=0.75, measure=measured, constant=earned, total=total, weight=0.5
    )
    jump.run(np.arange(layout.blocks), figures)

    expected = 1.75 * (x + 0.01 * (rates @ x - exits * x + constant)) - 0.75 * earlier
    assert_allclose([new.values, total.values], [expected, sums + 0.5 * expected], atol=1e-12)
    assert_allclose(figures.sum(axis=0), [0, abs(expected).sum(), expected @ measure], 1e-11)
