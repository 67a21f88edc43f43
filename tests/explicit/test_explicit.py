"""Explicit chains keep their rates and graph under any order and any cuts."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from wavefront.errors import InputError, TooLargeError
from wavefront.explicit.rearranged import rearranged
from wavefront.explicit.space import from_scipy
from wavefront.matrix.expansion import expanded


def random_rates(states, degree, seed):
    random = np.random.default_rng(seed)
    row, column = random.integers(states, size=(2, int(states * degree)))
    ends = row[row != column], column[row != column]
    return sparse.csr_array((random.integers(1, 9, len(ends[0])) / 4, ends), (states, states))


def queue(states):
    return sparse.diags_array([np.ones(states - 1), np.full(states - 1, 2.0)], offsets=[1, -1])


def grid(side):
    return sparse.csr_array(sparse.kronsum(queue(side), 3 * queue(side)))


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return sparse.csr_array(matrix)[order][:, order]


def in_users_order(space):
    index_at = np.argsort(space.positions(np.arange(space.layout.states)))
    return expanded(space.rates)[index_at][:, index_at]


def parallelism(space):
    """The blocks divided by the longest chain of them that must wait for one another."""
    blocks = space.rates.blocks
    pairs = zip(blocks.row.tolist(), blocks.column.tolist(), strict=True)
    waits = nx.DiGraph((min(pair), max(pair)) for pair in pairs if pair[0] != pair[1])
    return space.layout.blocks / (nx.dag_longest_path_length(waits) + 1)


@pytest.mark.parametrize(("states", "blocks"), [(1, None), (2, 5), (40, 7), (900, None), (900, 3)])
def test_cutting_keeps_every_rate(states, blocks):
    rates = random_rates(states, 3, states)
    space = from_scipy(rates, blocks=blocks)
    assert (in_users_order(space) != rates).nnz == 0
    assert space.transitions == rates.nnz


@pytest.mark.parametrize(
    "make",
    [
        lambda: queue(250_000),
        lambda: grid(500),
        lambda: shuffled(grid(500)),
        lambda: random_rates(250_000, 3, 1),
    ],
    ids=["queue", "grid", "shuffled grid", "random"],
)
def test_large_chains_get_blocks_that_run_side_by_side(make):
    rates = sparse.csr_array(make())
    space = from_scipy(rates, initial=17)
    assert parallelism(space) > 3
    assert (in_users_order(space) != rates).nnz == 0
    assert space.values(np.array([space.initial])).tolist() == [[17]]


def test_a_regular_chain_shares_its_leaves():
    rates = grid(400)
    assert len(from_scipy(rates).rates.leaves.scale) < rates.nnz / 20


@pytest.mark.parametrize("seed", range(8))
def test_graph_questions_agree_with_networkx(seed):
    rates = random_rates(30, 1.5, seed)
    graph, space = nx.DiGraph(rates), from_scipy(rates, blocks=4)
    start, everything = space.among(np.array([0])), space.everything
    reached = nx.descendants(graph, 0) | {0}
    assert set(space.reachable(start, everything).indices()) == reached
    assert set(space.reaching(start, everything).indices()) == nx.ancestors(graph, 0) | {0}
    bottom = [c for c in nx.attracting_components(graph) if len(c) > 1 and c <= reached]
    seeds = set(space.bottom_states().indices())
    assert [len(c & seeds) for c in bottom] == [1] * len(seeds)
    assert set(space.absorbing.indices()) == {s for s, out in graph.out_degree if not out}


def test_breadth_first_order_is_that_of_networkx():
    rates = shuffled(grid(9))
    rates.sort_indices()
    rewards = {"r": np.arange(81.0)}
    space = rearranged(from_scipy(rates, initial=5, rewards=rewards), bfs=True)
    met = [5] + [target for _, target in nx.bfs_edges(nx.DiGraph(rates), 5, sort_neighbors=sorted)]
    assert space.positions(np.arange(81)).tolist() == met
    assert space.state_reward(0).to_numpy().tolist() == met
    assert (in_users_order(space) != rates).nnz == 0


@pytest.mark.parametrize("spelling", ["%.3g", "%.6g", "%.4f", "%.8e"])
def test_a_diagonal_may_be_off_by_its_rounding(spelling):
    generator = np.random.default_rng(1).uniform(0.01, 30, (12, 12))
    generator -= np.diag(generator.sum(axis=1))
    printed = np.char.mod(spelling, generator).astype(float)
    assert from_scipy(printed).transitions == 12 * 11
    with pytest.raises(InputError, match="columns sum to zero"):
        from_scipy(printed.T)
    assert in_users_order(from_scipy(printed.T, transposed=True))[0, 1] == printed[0, 1]


def with_diagonal(rates):
    return rates - np.diag(np.cumsum(rates, axis=1)[:, -1])  # one addition after another


def stochastic_less_identity(rates):
    identity = np.eye(len(rates), dtype=np.float32)
    weights = rates.astype(np.float32) + 10_000 * identity
    return weights / weights.sum(axis=1, keepdims=True) - identity


@pytest.mark.parametrize(
    ("states", "make"),
    [
        (9, lambda rates: with_diagonal(rates).round(3).astype(np.float32)),
        (9, lambda rates: with_diagonal(rates).astype(np.float16)),
        (9, stochastic_less_identity),
        (900, lambda rates: with_diagonal((rates > 0) * np.tile(rates[0, 1:4], 300).astype("f4"))),
    ],
    ids=["rounded first", "half", "P - I", "long sums"],
)
def test_a_generator_may_have_been_computed_in_low_precision(states, make):
    generator = make(np.random.default_rng(2).random((states, states)) * (1 - np.eye(states)))

    for matrix in (generator, generator.astype(float)):
        assert in_users_order(from_scipy(matrix))[0, 1] == generator[0, 1]
    with pytest.raises(InputError, match="columns sum to zero"):
        from_scipy(generator.T)
    generator[3, 3] *= 1.01
    with pytest.raises(InputError, match="has the diagonal"):
        from_scipy(generator)


def test_rounding_that_explains_a_large_difference_is_warned_of(caplog):
    from_scipy([[-0.004, 0.001, 0.002], [0.5, -0.5, 0], [0.1, 0, -0.1]])
    assert "row 0 has the diagonal -0.004, but its rates sum to 0.003" in caplog.text


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[-1, 2], [1, -1.5]], "row 0 has the diagonal -1"),
        ([[0, -2], [1, 0]], "row 0, column 1 is negative"),
        ([[0, np.nan], [1, 0]], "not finite"),
        ([[0.5, 0.5], [0.2, 0.8]], "discrete-time"),
        ([[0, 1, 2], [1, 0, 2]], "2 x 3"),
        ([[0, 1j], [1, 0]], "real numbers"),
        (np.zeros((0, 0)), "no states"),
    ],
)
def test_what_is_no_generator_is_refused_with_its_cause(matrix, cause):
    with pytest.raises(InputError, match=cause):
        from_scipy(matrix)


def test_an_absurd_shape_is_refused():
    with pytest.raises(TooLargeError, match="limit"):
        from_scipy(sparse.coo_array((10**12, 10**12)))


def test_a_one_way_ring_keeps_the_order_that_solves_it_in_one_sweep():
    states = 200_000
    ring = sparse.eye_array(states, k=1) + sparse.eye_array(states, k=1 - states)
    assert (from_scipy(ring).positions(np.arange(states)) == np.arange(states)).all()
