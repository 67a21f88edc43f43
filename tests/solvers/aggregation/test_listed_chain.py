"""The listed chains that aggregation coarsens."""

import numpy as np
from numpy.testing import assert_allclose

from tests.support.tiled_matrices import random_matrix
from wavefront.matrix.expansion import expanded
from wavefront.solvers.aggregation.chain import ListedChain


def test_a_listed_chain_has_the_transitions_among_its_states():
    matrix = random_matrix(2)
    indices = np.flatnonzero(np.random.default_rng(2).random(matrix.layout.states) < 0.7)

    rates = ListedChain.of_matrix(matrix, indices, np.zeros(len(indices))).rates()

    found = np.zeros((rates.size, rates.size))
    np.add.at(found, (rates.row, rates.column), rates.value)
    assert_allclose(found, expanded(matrix).toarray()[np.ix_(indices, indices)], rtol=1e-13)


def test_a_state_that_mostly_leaks_is_not_lumped_with_a_trap():
    """State 0 leaks at once, and very rarely enters the pair of 1 and 2."""
    start, column = np.array([0, 1, 3, 4]), np.array([2, 0, 2, 1], np.int32)
    chain = ListedChain(start, column, np.array([1e-9, 1e-9, 1, 1]), np.array([1.0, 0, 0]))

    lump, _, coarse = chain.coarser(np.ones(3))

    assert lump[0] != lump[1] == lump[2]
    assert coarse.leak[lump[1]] == 0
