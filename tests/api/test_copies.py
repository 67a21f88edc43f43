"""A chain that is copied, pickled, forked or shared by threads gives the right values."""

import copy
import gc
import multiprocessing
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numba.core.compiler_lock import global_compiler_lock
from numpy.testing import assert_allclose, assert_array_equal

import wavefront
from tests.support.command import QUEUE, python, queue_distribution
from wavefront.api import pickling
from wavefront.settings import Settings
from wavefront.util import code_cache, jit, locks, spill
from wavefront.util.compiler import dispatchers

PI = queue_distribution(9)
LENGTH = 'R{"length"}=? [ S ]'
MEAN = PI @ np.arange(10)

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def pickled(item):
    return pickle.loads(pickle.dumps(item))


@pytest.fixture
def path(tmp_path):
    (tmp_path / "queue.sm").write_text(QUEUE)
    return tmp_path / "queue.sm"


@pytest.fixture(params=["model", "matrix"])
def make(request, path, monkeypatch):
    monkeypatch.setattr(spill, "_LARGE", 1)
    if request.param == "model":
        return lambda: wavefront.load(path, {"N": 9}, blocks=3)
    rates = np.eye(10, k=1) + 2 * np.eye(10, k=-1)
    return lambda: wavefront.from_matrix(rates, rewards={"length": range(10)}, blocks=3)


@pytest.mark.parametrize("solved", [False, True])
@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickled])
def test_copy_outlives_its_original_and_the_file(make, path, duplicate, solved):
    chain = make()
    first = (chain if solved else make()).check(LENGTH, method="gs")

    twin = duplicate(duplicate(chain))
    chain.close()
    path.unlink()
    del chain
    gc.collect(1)

    assert twin.check(LENGTH, method="gs") == first
    assert first.value == pytest.approx(MEAN, rel=1e-5)
    assert_allclose(twin.steady_state(order="bfs").to_numpy(), PI, rtol=1e-5)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickled])
def test_answers_and_errors_can_be_copied(make, duplicate, tmp_path):
    chain = make()
    steady, result = chain.steady_state(), chain.check(LENGTH, certify=True)
    with pytest.raises(wavefront.NotConvergedError) as stopped:
        chain.steady_state(method="gs", max_sweeps=2)
    with pytest.raises(wavefront.InputError) as refused:
        chain.check("S=? [ m=0 ]")

    duplicate(steady).export(tmp_path / "pi.npy")

    assert_allclose([duplicate(steady).to_numpy(), np.load(tmp_path / "pi.npy")], [PI, PI])
    assert duplicate(result) == result
    assert repr(duplicate(refused.value)) == repr(refused.value)
    last = duplicate(stopped.value).result
    assert not last.converged
    assert_array_equal(last.to_numpy(), stopped.value.result.to_numpy())


def test_pickled_steady_state_is_not_solved_again(make, monkeypatch):
    steady = pickled(make().steady_state())
    monkeypatch.delattr("wavefront.api.session.stationary")

    steady.to_numpy()[:] = 0

    assert_allclose(steady.to_numpy(), PI)


def test_deep_model_can_be_pickled_and_solved_on_a_small_stack(path):
    formulas = "".join(f"formula f{k + 1} = max(f{k}, n) - 1;\n" for k in range(1000))
    path.write_text(f"{QUEUE}formula f0 = n;\n{formulas}")
    chain = pickled(wavefront.load(path, {"N": 9}))
    chain.check(LENGTH)  # compiles

    former = threading.stack_size(2**17)
    try:
        with ThreadPoolExecutor(1) as pool:
            result = pool.submit(chain.check, "S=? [ f1000=2 ]").result()
    finally:
        threading.stack_size(former)

    assert result.value == pytest.approx(PI[3])


def test_copy_still_guards_its_input(tmp_path):
    wavefront.from_matrix([[0, 1], [3, 0]]).export(tmp_path / "chain.mtx")

    with pytest.raises(wavefront.InputError, match="is an input"):
        pickled(wavefront.load(tmp_path / "chain.mtx")).export(tmp_path / "chain.mtx")


def test_pickle_of_another_version_is_refused(make, monkeypatch):
    data = pickle.dumps(make())
    monkeypatch.setattr(pickling, "__version__", "99")

    with pytest.raises(wavefront.WavefrontError, match="but this is 99"):
        pickle.loads(data)


def test_what_holds_addresses_cannot_be_copied(path):
    chain = wavefront.load(path)
    session, vector = chain._session, chain._session.stationary(Settings()).vector

    for holder in (session.space.store, vector, vector.engine.workers.local.vectors[vector.number]):
        for duplicate in (copy.copy, copy.deepcopy, pickle.dumps):
            with pytest.raises(TypeError, match="holds addresses"):
                duplicate(holder)


@pytest.mark.parametrize("shared", [True, False])
def test_threads_get_their_own_answers(make, shared):
    common = make()

    def ask(k):
        chain, order = common if shared else make(), ("bfs" if k % 2 else "auto")
        vector = chain.steady_state(method="gs", order=order, tol=1e-9).to_numpy()
        chain.close()
        return vector[k], pickled(chain).check(LENGTH).value

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(ask, range(10))), [(p, MEAN) for p in PI], rtol=1e-6)


def test_threads_do_not_mix_up_the_cached_code_of_a_kernel(monkeypatch):
    held, entry = [], dispatchers._Cache
    monkeypatch.setattr(
        dispatchers,
        "_Cache",
        lambda file: held.append(global_compiler_lock.is_locked()) or entry(file),
    )
    monkeypatch.setattr(code_cache, "folders", list)
    kernel = jit.kernel(lambda x: x + x)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(kernel, [2, 0.25])) == [4, 0.5]
    assert held == [True, True]


def in_forked_child(job):
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: theirs.send(job()), daemon=True)
    child.start()
    theirs.close()
    assert ours.poll(300)
    answer = ours.recv()
    child.join()
    return answer


def test_forked_child_leaves_the_parents_vector_alone(make, monkeypatch):
    monkeypatch.setattr("wavefront.util.pages.HUGE_PAGE", 64)  # so that vectors are mapped
    chain = make()
    steady = chain.steady_state(method="gs", tol=1e-9)

    rough = in_forked_child(lambda: chain.steady_state(method="gs", tol=0.1).to_numpy())

    assert not np.allclose(rough, PI, rtol=1e-6)
    assert_allclose(steady.to_numpy(), PI, rtol=1e-6)


def test_fork_amid_the_calls_of_other_threads(make):
    chain, stop = make(), threading.Event()

    def work():
        values = []
        while not (stop.is_set() and values):
            values.append(chain.check(LENGTH, method="gs").value)
            chain.close()
        return values

    with ThreadPoolExecutor(2) as pool:
        busy = [pool.submit(work) for _ in range(2)]
        try:
            values = [in_forked_child(lambda: chain.check(LENGTH).value) for _ in range(3)]
        finally:
            stop.set()

    assert_allclose([*values, *busy[0].result(), *busy[1].result()], MEAN, rtol=1e-5)


def test_fork_that_could_not_wait_leaves_a_child_that_refuses(make):
    chain, entered, done = make(), threading.Event(), threading.Event()

    def hold():
        with locks.exclusive("one"):
            entered.set()
            done.wait()

    def ask():
        with pytest.raises(wavefront.WavefrontError) as raised:
            chain.check(LENGTH)
        return str(raised.value)

    with ThreadPoolExecutor(1) as pool, locks.exclusive("another"):
        pool.submit(hold)
        entered.wait()
        try:
            assert "forked while another thread" in in_forked_child(ask)
        finally:
            done.set()


def test_chain_reaches_new_processes_and_its_answers_return(path, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(f"""
import multiprocessing, wavefront
from concurrent.futures import ProcessPoolExecutor
if __name__ == "__main__":
    chain = wavefront.load({str(path)!r}, {{"N": 9}})
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        print(*pool.submit(chain.steady_state).result().to_numpy())
""")

    done = python(script)

    assert_allclose([float(word) for word in done.out.split()], PI, err_msg=done.err)
