"""The lumping kernels against sums over the expanded matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.tiled_matrices import LocalVector, random_matrix
from wavefront.kernels.lumping import LumpedFlows, partitions
from wavefront.kernels.lumping_tasks import Rescale, SumByLump
from wavefront.matrix.expansion import expanded
from wavefront.matrix.field import Field
from wavefront.matrix.layout import Valuation


def lumped(seed):
    """Return a matrix, its partitions by six random variables, and each state's lumps."""
    matrix, random = random_matrix(seed), np.random.default_rng(seed)
    layout = matrix.layout
    rows = layout.blocks, len(layout.tile_shape), layout.tile_size.sum()
    tables = (random.integers(-2, 3, (count, 2)) for count in rows)
    valuation = Valuation(layout, tuple(random.permutation(6)), *tables)
    parts, states = partitions(layout, valuation), np.arange(layout.states)
    columns = [
        layout.locate(states)[0] if part.variable is None else valuation[states][:, part.variable]
        for part in parts
    ]
    lumps = [part.field(layout, np.arange(part.size, dtype=float)).to_numpy() for part in parts]
    for column, lump in zip(columns, lumps, strict=True):
        assert_array_equal(*(np.unique(a, return_inverse=True)[1] for a in (column, lump)))
    return matrix, parts, [lump.astype(int) for lump in lumps]


def run(task, layout):
    figures = np.full((layout.blocks, task.sums), np.nan)
    task.run(np.arange(layout.blocks), figures)
    return figures


@pytest.mark.parametrize("seed", range(6))
def test_flows_between_lumps_are_the_sums_over_their_transitions(seed):
    matrix, parts, lumps = lumped(seed)
    layout, entries = matrix.layout, expanded(matrix).tocoo()
    x = np.random.default_rng(seed).normal(size=layout.states)
    tally = LumpedFlows(matrix, parts)

    flows = tally.flows(run(SumByLump(tally.program, LocalVector(layout, x), 0.1), layout))

    for part, lump, flow in zip(parts, lumps, flows, strict=True):
        found, wanted = np.zeros((2, part.size, part.size))
        np.add.at(found, (flow.row, flow.column), flow.value)
        each = np.maximum(abs(x), 0.1)[entries.row] * entries.data
        np.add.at(wanted, (lump[entries.row], lump[entries.col]), each)
        np.fill_diagonal(wanted, 0)
        assert_allclose(found, wanted, rtol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_sums_of_a_field_keep_the_signs(seed):
    matrix, parts, lumps = lumped(seed)
    layout = matrix.layout
    x, weight = np.random.default_rng(seed).normal(size=(2, layout.states))
    tally = LumpedFlows(Field.from_array(layout, weight).diagonal(), parts, loops=True)
    vector = LocalVector(layout, x)

    both = tally.sums(run(SumByLump(tally.program, vector), layout))
    alone = tally.sums(run(SumByLump(tally.program, vector, SumByLump.ONES), layout))

    for part, lump, sums, totals in zip(parts, lumps, both, alone, strict=True):
        assert_allclose(sums, np.bincount(lump, weight * x, part.size), atol=1e-11)
        assert_allclose(totals, np.bincount(lump, weight, part.size), atol=1e-11)


def test_rescaling_lifts_active_states_to_the_floor_and_clears_the_others():
    layout = random_matrix(1).layout
    x, factor, active = np.random.default_rng(1).normal(size=(3, layout.states))
    vector, fields = LocalVector(layout, x), (factor, active > 0)

    run(Rescale(vector, *(Field.from_array(layout, a) for a in fields), 0.5), layout)

    assert_array_equal(vector.values, np.maximum(abs(x), 0.5) * factor * (active > 0))
