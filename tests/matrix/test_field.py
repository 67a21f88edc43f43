import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.tiled_matrices import random_matrix
from wavefront.matrix.expansion import expanded
from wavefront.matrix.field import Field, product, row_sums

pytestmark = pytest.mark.parametrize("seed", range(6))


def test_row_sums_and_products_equal_those_of_the_expanded_matrix(seed):
    matrix = random_matrix(seed)
    dense = expanded(matrix)
    values = np.random.default_rng(seed).integers(0, 3, matrix.layout.states).astype(float)

    sums = row_sums(matrix)

    assert_allclose(sums.to_numpy(), dense.sum(axis=1))
    assert_allclose(product(matrix, sums).to_numpy(), dense @ dense.sum(axis=1))
    field = Field.from_array(matrix.layout, values)
    assert_allclose(product(matrix.transposed(), field).to_numpy(), values @ dense)


def test_arithmetic_is_pointwise(seed):
    matrix = random_matrix(seed)
    a, b = row_sums(matrix), row_sums(matrix.transposed())
    x, y = a.to_numpy(), b.to_numpy()

    assert_allclose((a + b).to_numpy(), x + y)
    assert_allclose((a * b).to_numpy(), x * y)
    assert_allclose((a * -2.0 + Field.constant(matrix.layout, 3.0)).to_numpy(), 3 - 2 * x)
    assert a.extremes() == (x.min(), x.max())
    assert_array_equal(a.at(np.arange(len(x))[::-3]), x[::-3])


def test_a_few_entries_leave_the_rest_zero(seed):
    layout = random_matrix(seed).layout
    indices = np.random.default_rng(seed).choice(layout.states, 3, replace=False)
    expected = np.zeros(layout.states)
    expected[indices] = 1, 2, 3

    assert_array_equal(Field.from_entries(layout, indices, expected[indices]).to_numpy(), expected)
    assert not Field.from_entries(layout, indices[:0], 1.0).to_numpy().any()
    assert not (Field.constant(layout, 0.0) * Field.constant(layout, 2.0)).to_numpy().any()


def test_sum_and_product_of_matrices_equal_those_of_the_expanded_ones(seed):
    matrix = random_matrix(seed, blocks=3, tiles=8)
    dense = expanded(matrix).toarray()

    assert_allclose(expanded(matrix + matrix.transposed()).toarray(), dense + dense.T)
    assert_allclose(expanded(matrix @ matrix).toarray(), dense @ dense)
