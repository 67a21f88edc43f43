from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.tiled_matrices import LocalVector, random_matrix
from wavefront.kernels.bgs.block_sweep import BlockOperator, BlockSweep
from wavefront.kernels.bgs.movement import VectorChange
from wavefront.matrix.expansion import expanded
from wavefront.matrix.field import Field, row_sums
from wavefront.matrix.ragged import starts_of


def figures_of(old, new, diagonal, weight):
    delta = abs(new - old)
    sums = [abs(new).sum(), delta.sum(), diagonal @ delta, weight @ new, abs(weight) @ delta]
    return [*sums, (delta[new != 0] / abs(new[new != 0])).max()]


def run(task, blocks):
    rows = np.full((len(blocks), task.sums + task.maxima), np.nan)
    task.run(blocks, rows)
    return [*rows[:, : task.sums].sum(axis=0), *rows[:, task.sums :].max(axis=0)]


@pytest.mark.parametrize("seed", range(16))
def test_a_sweep_solves_tile_after_tile(seed):
    backward, masked, relaxed = (bool(seed >> bit & 1) for bit in range(3))
    rng, matrix = np.random.default_rng(seed), random_matrix(seed, tiles=12)
    layout, rates, omega = matrix.layout, expanded(matrix).toarray(), 0.8 if relaxed else 1.0
    exit_rates, every = rates.sum(axis=1), np.arange(layout.blocks)
    tile_start = starts_of(layout.slot_size[layout.tiles(every)[1]])
    tile = np.repeat(np.arange(len(tile_start) - 1), np.diff(tile_start))
    leaves = (rates * (tile[:, None] != tile)).any(axis=1)
    for _ in range(layout.tile_size.max()):
        leaves |= rates @ leaves > 0
    active = leaves & (rng.random(layout.states) < (0.7 if masked else 1))
    old, constant, forcing, weight = (rng.random((4, layout.states)) - 0.2) * active

    pulls, new = rates.T, old.copy()
    for first, end in list(pairwise(tile_start))[:: -1 if backward else 1]:
        own = first + np.flatnonzero(active[first:end])
        new[own] = 0
        block = np.diag(exit_rates[own]) - pulls[np.ix_(own, own)]
        solved = np.linalg.solve(block, pulls[own] @ new + constant[own] + forcing[own])
        new[own] = omega * solved + (1 - omega) * old[own]

    operator = BlockOperator(matrix, Field.from_array(layout, active))
    x, weights = LocalVector(layout, old), (Field.from_array(layout, weight),)
    sources = Field.from_array(layout, constant), LocalVector(layout, forcing)
    task = BlockSweep(operator, row_sums(matrix), *sources, x, omega, backward, weights)
    figures = run(task, every[::-1].copy() if backward else every)

    assert_allclose(x.values, new, rtol=1e-9, atol=1e-12)
    assert_allclose(figures, figures_of(old, x.values, exit_rates, weight), rtol=1e-9)


def test_a_movement_is_reported_and_then_forgotten():
    layout = random_matrix(3).layout
    old, new, diagonal, weight = np.random.default_rng(0).normal(size=(4, layout.states))
    diagonal = abs(diagonal)
    fields = [Field.from_array(layout, values) for values in (diagonal, weight)]
    x, previous = LocalVector(layout, new), LocalVector(layout, old)

    *figures, largest = run(VectorChange(x, previous, fields[0], (fields[1],)), np.arange(5))

    assert_allclose(figures, figures_of(old, new, diagonal, weight))
    assert largest == (diagonal * abs(new - old)).max()
    assert (previous.values == new).all()
