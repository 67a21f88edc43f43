import doctest
import importlib
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import wavefront
from tests.support.command import QUEUE, python, queue_distribution

RATES = np.array([[0, 2, 0], [1, 0, 3], [4, 0, 0]], float)
GENERATOR = RATES - np.diag(RATES.sum(axis=1))
PI = np.array([8, 4, 3]) / 15


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "queue.sm"
    path.write_text(QUEUE)
    return path


@pytest.mark.parametrize("module", ["wavefront", "wavefront.api.opening"])
def test_examples_in_docstrings_hold(module):
    failed, attempted = doctest.testmod(importlib.import_module(module))

    assert attempted and not failed


def test_every_public_name_exists():
    assert all(getattr(wavefront, name).__doc__ for name in wavefront.__all__)
    assert not hasattr(wavefront, "Session")


def test_model_answers_as_its_closed_forms(path):
    chain = wavefront.load(path, constants={"N": 2, "arrive": 0.5})

    assert (chain.states, chain.transitions) == (3, 4)
    assert chain.check('S=? [ "empty" ]').value == pytest.approx(queue_distribution(2, 0.5)[0])
    assert chain.mean_time_to('"full"').value == pytest.approx(12)
    assert_allclose(chain.steady_state().to_numpy(), queue_distribution(2, 0.5))
    assert_array_equal(chain.state_values()["n"], [0, 1, 2])


def test_constants_may_be_numpy_numbers(path):
    assert wavefront.load(path, {"N": np.int64(7), "arrive": np.float32(0.5)}).states == 8


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
@pytest.mark.parametrize("matrix", [RATES, GENERATOR])
def test_matrix_in_any_form_gives_its_distribution(form, matrix):
    chain = wavefront.from_matrix(form(matrix))

    assert_allclose(chain.steady_state().to_numpy(), PI)
    assert_array_equal(chain.to_scipy().toarray(), GENERATOR)


def test_vector_follows_the_users_order_whatever_the_sweeps_follow():
    chain = wavefront.load("kanban", {"K": 1})

    pi = chain.steady_state(method="gs", order="bfs", tol=1e-10).to_numpy()

    states = list(zip(*chain.state_values().values(), strict=True))
    assert states == sorted(states)
    assert_allclose(pi @ chain.to_scipy(), 0, atol=1e-10)
    assert pi.sum() == pytest.approx(1)


def test_steady_state_outlives_later_solves_and_closing(path, tmp_path):
    with wavefront.load(path) as chain:
        steady = chain.steady_state(method="gs")
        first = steady.to_numpy()
        chain.check('S=? [ "full" ]', method="jacobi", order="bfs", tol=1e-2)

    steady.export(tmp_path / "pi.npy")

    assert_array_equal(np.load(tmp_path / "pi.npy"), first)


def test_property_file_takes_its_constants(path, tmp_path):
    (tmp_path / "q.props").write_text("const int k;\nS=? [ n=k ]")

    results = wavefront.load(path).check_all(
        "S=? [ n>k ]", file=tmp_path / "q.props", constants={"k": 4}
    )

    assert_allclose([result.value for result in results], queue_distribution()[4:])


def test_unconverged_solve_raises_with_its_last_figures(path):
    chain = wavefront.load(path, {"N": 200, "arrive": 1.9})

    with pytest.raises(wavefront.NotConvergedError) as raised:
        chain.check('S=? [ "empty" ]', method="gs", max_sweeps=3)
    with pytest.raises(wavefront.NotConvergedError):
        chain.steady_state(method="gs", max_sweeps=3)

    assert not raised.value.result.converged and raised.value.result.sweeps <= 3


@pytest.mark.parametrize(
    "call",
    [
        lambda chain: chain.check("S=? [ m=0 ]"),
        lambda chain: chain.check('P=? [ F G "full" ]'),
        lambda chain: chain.check(""),
        lambda chain: chain.check(["S=? [ true ]"]),
        lambda chain: wavefront.load(RATES),
        lambda chain: wavefront.load("kanban", "K=2"),
        lambda chain: wavefront.from_matrix("chain.mtx"),
        lambda chain: wavefront.from_matrix(RATES, rewards=np.ones(3)),
        lambda chain: chain.check("S=? [ true ]", tolerance=1e-3),
        lambda chain: chain.check("S=? [ true ]", method="newton"),
        lambda chain: chain.check("S=? [ true ]", tol="small"),
        lambda chain: chain.check_all(["S=? [ true ]"], constants={"k": 1}),
        lambda chain: chain.mean_time_to("n"),
        lambda chain: chain.mean_time_to(2),
        lambda chain: chain.check("S=? [ n=N ]", constants={"N": 1}),
        lambda chain: chain.check("S=? [ true ]", derivatives=5),
        lambda chain: chain.check_all(None),
        lambda chain: chain.export(None),
        lambda chain: wavefront.load(QUEUE),
        lambda chain: wavefront.load("kanban", rewards=[1, 2]),
        lambda chain: wavefront.from_matrix([[0, 1], [1]]),
        lambda chain: wavefront.from_matrix(RATES, names={"a", "b", "c"}),
        lambda chain: wavefront.from_matrix(RATES, labels={"down": ["c"]}),
        lambda chain: chain.steady_state(certify=True),
        lambda chain: chain.export("chain.xyz"),
    ],
)
def test_bad_call_raises_input_error_and_leaves_the_chain_usable(path, call):
    chain = wavefront.load(path)

    with pytest.raises(wavefront.InputError) as raised:
        call(chain)

    assert len(raised.traceback) < 8  # what a notebook shows
    assert chain.check('S=? [ "empty" ]').value == pytest.approx(queue_distribution()[0])


def test_import_is_light_and_a_matrix_is_solved_without_mpi():
    done = python(
        "-c",
        """
import sys, threading
sys.modules["mpi4py"] = None
import wavefront
assert "numpy" not in sys.modules
def cell():  # some notebooks run cells off the main thread
    print(wavefront.from_matrix([[0, 1], [3, 0]]).check("S=? [ state=0 ]").value)
threading.Thread(target=cell).start()
""",
    )

    assert float(done.out) == pytest.approx(0.75), done.err


def test_all_ranks_of_a_communicator_get_the_answers_and_the_errors(path, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(f"""
import numpy, wavefront
from mpi4py import MPI
rank = MPI.COMM_WORLD.rank
half = MPI.COMM_WORLD.Split(rank % 2)
with wavefront.load({str(path)!r}, {{"N": 9, "serve": 2 + rank % 2}}, comm=half, blocks=4) as chain:
    try:
        chain.check("S=? [ m=0 ]")
    except wavefront.InputError:
        pi = chain.steady_state(method="gs", tol=1e-9).to_numpy()
everybody = wavefront.from_matrix([[0, 1], [4, 0]] if rank == 0 else None)
numpy.save(f"{tmp_path}/{{rank}}.npy", [*pi, everybody.mean_time_to("state=1").value])
""")

    done = python(script, ranks=3)

    assert done.status == 0, done.err
    for rank in range(3):
        wanted = [*queue_distribution(9, serve=2 + rank % 2), 1]
        assert_allclose(np.load(tmp_path / f"{rank}.npy"), wanted, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "members",
    [[2], 2, {2}, ["c"], "c", [False, False, True], [0, 0, 1], np.eye(3)[2], np.where(PI < 0.21)],
    ids=str,
)
def test_label_may_be_rows_names_or_flags(members):
    chain = wavefront.from_matrix(RATES, names=["a", "b", "c"], labels={"down": members})

    assert chain.check('S=? [ "down" ]').value == pytest.approx(PI[2])


def test_matrix_may_hold_fractions_or_be_masked():
    thirds = [[Fraction(int(rate), 3) for rate in row] for row in RATES]
    masked = np.ma.masked_equal(np.where(RATES, RATES, 99), 99)

    for matrix in (thirds, masked):
        assert_allclose(np.asarray(wavefront.from_matrix(matrix).steady_state()), PI)


def test_result_is_its_value_as_a_condition_and_as_a_number():
    chain = wavefront.from_matrix(RATES)

    assert chain.check("S>0.5 [ state=0 ]") and not chain.check("S>0.6 [ state=0 ]")
    assert float(chain.check("S=? [ state=k ]", constants={"k": 1})) == pytest.approx(PI[1])
    with pytest.raises(wavefront.NotConvergedError) as raised:
        chain.check("S=? [ state=0 ]", method="jacobi", max_sweeps=1e0)
    assert np.isnan(float(raised.value.result))
