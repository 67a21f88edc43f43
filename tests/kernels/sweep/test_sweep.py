import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.checking import space_of
from tests.support.tiled_matrices import LocalVector, random_matrix
from wavefront.kernels.operator import Operator
from wavefront.kernels.sweep.tasks import Affine, Figures, Jacobi, Sweep, System
from wavefront.matrix.expansion import expanded
from wavefront.matrix.field import Field


class Case:
    def __init__(self, seed, matrix=None):
        rng = np.random.default_rng(seed)
        matrix = matrix or random_matrix(seed)
        self.layout = layout = matrix.layout
        self.a = expanded(matrix)
        n = layout.states
        self.diagonal = (self.a.sum(axis=1) + 1) * (rng.random(n) < 0.95)
        self.active = rng.random(n) < 0.9 if seed % 2 else np.ones(n, bool)
        self.constant, self.forcing, self.old, self.weight = rng.random((4, n))
        self.weight -= 0.5
        self.system = System(
            Operator(matrix),
            Field.from_array(layout, self.diagonal),
            Field.from_array(layout, self.active) if seed % 2 else None,
            Field.from_array(layout, self.constant),
            LocalVector(layout, self.forcing),
        )
        self.weights = (Field.from_array(layout, self.weight), Field.constant(layout, 2.0))
        self.x, self.y = LocalVector(layout, self.old), LocalVector(layout, np.zeros(n))

    def run(self, task):
        blocks = np.arange(self.layout.blocks)[:: -1 if task.backward else 1].copy()
        figures = np.empty((len(blocks), task.sums + task.maxima))
        task.run(blocks, figures)
        return Figures.of(np.append(figures[:, :-1].sum(axis=0), figures[:, -1].max()))

    def relaxed(self, omega, order, in_place):
        new, a = self.old.copy(), self.a
        read = new if in_place else self.old
        for i in order:
            if self.active[i] and self.diagonal[i]:
                row = slice(a.indptr[i], a.indptr[i + 1])
                pulled = a.data[row] @ read[a.indices[row]] + self.constant[i] + self.forcing[i]
                new[i] += omega * (pulled / self.diagonal[i] - new[i])
        return new


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_sweep_equals_naive_sor_and_reports_its_figures(seed, backward):
    case = Case(seed)
    new = case.relaxed(0.9, range(case.layout.states)[:: -1 if backward else 1], in_place=True)

    figures = case.run(Sweep(case.system, case.x, 0.9, backward, case.weights))

    assert_allclose(case.x.values, new, rtol=1e-12)
    delta = abs(new - case.old)
    assert_allclose(figures[:3], [new.sum(), delta.sum(), delta @ case.diagonal])
    assert_allclose(figures.dots, [case.weight @ new, 2 * new.sum()])
    assert_allclose(figures.dot_changes, [abs(case.weight) @ delta, 2 * delta.sum()])
    assert_allclose(figures.relative_change, max(delta / new))


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize(
    ("moves", "path"),
    [("0.7*y : (y'=y-1) + 3 : (y'=y+1)", 1), ("2 : (y'=y-1)", 1), ("1 : (x'=0) & (y'=y+1)", 0)],
    ids=["both ways", "one way", "none within a tile"],
)
def test_a_wide_counter_is_swept_as_by_naive_sor(moves, path, backward):
    space = space_of(f"""ctmc module m x:[0..2]; y:[0..299];
        [] x<2 -> 1 : (x'=x+1); [] y=0 & x=0 -> 1 : (y'=298); [] y>1 & x=2 -> 1 : (x'=0) & (y'=y-1);
        [] y>0 & y<299 & y!=77 & x>0 -> {moves}; endmodule""")
    case = Case(1, space.rates)
    new = case.relaxed(0.9, range(case.layout.states)[:: -1 if backward else 1], in_place=True)

    case.run(Sweep(case.system, case.x, 0.9, backward))

    assert case.system.operator.cores.arrays.path.max() == path
    assert_allclose(case.x.values, new, rtol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_jacobi_reads_only_old_values(seed):
    case = Case(seed)

    case.run(Jacobi(case.system, case.x, case.y, 0.8))

    assert_allclose(case.y.values, case.relaxed(0.8, range(case.layout.states), False), rtol=1e-12)
    assert_array_equal(case.x.values, case.old)


@pytest.mark.parametrize("seed", range(4))
def test_affine_equals_the_sparse_product(seed):
    case = Case(seed)
    residual = case.a @ case.old + case.constant + case.forcing - case.diagonal * case.old

    case.run(Affine(case.system, case.x, case.y, 0.25, 3.0))

    assert_allclose(case.y.values, 3 * case.old + 0.25 * case.active * residual, atol=1e-12)


def test_the_random_matrices_reach_both_paths_through_a_core():
    lanes = np.concatenate([np.diff(Case(s).system.operator.arrays.batch_start) for s in range(4)])
    assert {1, 8} < set(lanes)


@pytest.mark.parametrize("seed", range(4))
def test_a_share_of_the_operator_gives_the_same_bits_in_less_memory(seed):
    whole, part = Case(seed), Case(seed)
    blocks = np.array([1, 3])
    share = pickle.loads(pickle.dumps(part.system.operator.restricted(blocks)))
    rest = part.system.diagonal, part.system.active, part.system.constant, part.system.forcing

    Sweep(whole.system, whole.x).run(blocks, np.empty((2, 4)))
    Sweep(System(share, *rest), part.x).run(blocks, np.empty((2, 4)))

    assert_array_equal(part.x.values, whole.x.values)
    assert share.nbytes < whole.system.operator.nbytes
