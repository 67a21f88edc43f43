import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.parallel.chains import chain
from tests.support.tiled_matrices import random_matrix
from wavefront.errors import TooLargeError
from wavefront.kernels.operator import Operator
from wavefront.kernels.sweep.tasks import Sweep, System
from wavefront.matrix.field import Field
from wavefront.matrix.layout import Layout
from wavefront.matrix.tiled import Entries, TiledMatrix
from wavefront.parallel.engine import Engine
from wavefront.parallel.mpi.job import Job
from wavefront.util import pages


@pytest.fixture(params=range(3))
def engine(request):
    with Engine(Job.alone(), random_matrix(request.param)) as engine:
        yield engine


def loaded(engine, values):
    x = engine.allocate()
    x.load(values)
    return x


def without_transitions(layout):
    none = np.zeros(0, int)
    empty = Entries(np.zeros(2, int), none, none, np.zeros(0), none)
    return TiledMatrix(layout, empty, empty, empty)


def test_arithmetic_equals_numpys(engine):
    a, b, c = np.random.default_rng(0).normal(size=(3, engine.layout.states))
    c[::3] = 0
    field = Field.from_array(engine.layout, c)
    x, y, z = loaded(engine, a), loaded(engine, b), engine.vector(field)

    assert_allclose([*x.dots([y, x]), *x.dots([field, z])], [a @ b, a @ a, a @ c, a @ c])
    assert_allclose([x.sum(), x.norm1()], [a.sum(), abs(a).sum()])
    assert x.extremes() == (a.min(), a.max())
    assert x.extremes(field) == (a[c != 0].min(), a[c != 0].max())
    x.combine((2, y), (-3, x), (0.5, z))
    assert_allclose(x.copy().to_numpy(), 2 * b - 3 * a + 0.5 * c)
    y.multiply(field)
    assert_array_equal(y.to_numpy(), b * c)
    z.divide(field)
    assert_array_equal(z.to_numpy(), c != 0)
    z.set([4, 1], [7, 8])
    assert_array_equal(z.get([1, 0, 4]), [8, 0, 7])


def test_a_nan_shows_unless_its_weight_is_zero(engine):
    x, second = engine.vector(2.0), Field.from_entries(engine.layout, [1], 1.0)
    x.set([0], np.nan)
    assert np.isnan([x.sum(), *x.extremes()]).all()
    assert (x.dot(second), x.extremes(second)) == (2, (2, 2))
    assert x.extremes(Field.constant(engine.layout, 0)) == (np.inf, -np.inf)


def test_blocks_start_on_cache_lines(engine):
    assert not (engine.vector().address % 64).any()


def test_misuse_raises_before_any_kernel_runs(engine):
    with engine.vector() as x, pytest.raises(IndexError):
        x.get([engine.layout.states])
    with pytest.raises(RuntimeError, match="freed"):
        x.sum()


def test_a_sweep_across_blocks_that_the_schedule_takes_as_independent_is_refused():
    model = chain(1, 24)
    with Engine(Job.alone(), without_transitions(model.layout)) as engine:
        task = Sweep(System(Operator(model.rates), engine.ones), engine.vector())
        with pytest.raises(ValueError, match="independent"):
            engine.sweep(task)


def test_a_vector_of_a_trillion_states_is_refused_with_its_size():
    layout = Layout(
        np.zeros(1000, int), np.array([0, 1000]), np.zeros(1000, int), np.array([10**6])
    )
    engine = Engine(Job.alone(), without_transitions(layout))
    with pytest.raises(TooLargeError, match="1,000,000,000,000 states needs 8 TB"):
        engine.vector()


def test_large_private_memory_starts_on_a_huge_page():
    memory = pages.private(3 * pages.HUGE_PAGE + 8)
    assert (memory.ctypes.data % pages.HUGE_PAGE, len(memory)) == (0, 3 * pages.HUGE_PAGE + 8)
