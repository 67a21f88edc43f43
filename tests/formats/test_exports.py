"""Exports read back to the same chain, follow the user's order, and never damage a file."""

import csv
import pickle

import numpy as np
import pytest
from scipy import io as scipy_io
from scipy import sparse

from tests.support import naive
from wavefront.errors import InputError
from wavefront.explicit.rearranged import rearranged, to_scipy
from wavefront.explicit.space import from_scipy
from wavefront.formats.export import export_chain
from wavefront.formats.read import read_chain
from wavefront.formats.text.cells import csv_line
from wavefront.formats.vectors import Series, export_vectors
from wavefront.language.expressions import Label
from wavefront.language.prism.load import load_model
from wavefront.symbolic.build import build
from wavefront.util.atomic import check_writable, replacing

MODEL = """ctmc
module queue
  n : [-1..2] init 1;
  broken : bool;
  [arrive] n < 2 & !broken -> 1/3 : (n' = n + 1);
  [serve] n > -1 & !broken -> 2 : (n' = n - 1);
  [] n != 0 & !broken -> 0.01 : (broken' = true);
  [mend] broken & n = 1 -> 5 : (broken' = false);
  [mend] broken & n = 2 -> 7 : true;
endmodule
label "down" = broken;
rewards "cost" broken : n + 1; [mend] true : 3; endrewards
rewards [serve] true : 1; endrewards
"""


@pytest.fixture(scope="module")
def model():
    return load_model(MODEL, "queue.sm", {})


class Spread:
    """A vector, and the way to run a task on it as if each rank had every few blocks."""

    def __init__(self, space, by_position, ranks):
        self.values = by_position[space.positions(np.arange(space.layout.states))]
        self.address = self.values.ctypes.data + 8 * space.layout.block_start[:-1]
        self.ranks = ranks

    def by_block(self, task):
        figures = np.empty((len(self.address), task.sums))
        for rank in reversed(range(self.ranks)):
            blocks = np.arange(rank, len(figures), self.ranks)
            pickle.loads(pickle.dumps(task)).run(blocks, own := np.empty((len(blocks), task.sums)))
            figures[blocks] = own
        return figures


def write_vector(space, by_position, path, ranks=1):
    vector = Spread(space, by_position, ranks)
    export_vectors(space, [Series(vector)], path, vector.by_block)
    return path.read_bytes()


def generator(rates):
    return (rates - sparse.diags_array(rates.sum(axis=1))).toarray()


@pytest.mark.parametrize("name", ["q.mtx", "q.MTX.gz", "q.npz", "q.tra", "q.tra.gz"])
def test_a_chain_reads_back_with_its_rates_and_initial_state(model, tmp_path, name):
    expected = naive.explore(model)
    export_chain(rearranged(build(model), bfs=True), tmp_path / name)
    again = read_chain(tmp_path / name)
    assert to_scipy(again).toarray() == pytest.approx(generator(sparse.csr_array(expected.rates)))
    assert again.initial == expected.initial != 0


def test_scipy_reads_our_matrices(model, tmp_path):
    space = build(model)
    for name, load in (("q.mtx", scipy_io.mmread), ("q.npz", sparse.load_npz)):
        export_chain(space, tmp_path / name)
        assert (load(tmp_path / name).toarray() == to_scipy(space).toarray()).all()


def test_companions_keep_variables_labels_and_rewards(model, tmp_path):
    expected = naive.explore(model)
    for _ in range(2):
        export_chain(build(model), tmp_path / "q.tra")
    again = read_chain(tmp_path / "q.tra")
    values = again.values(np.arange(len(expected.states)))[:, :2]
    assert list(map(tuple, values)) == expected.states
    assert (again.where(Label("down")).member == values[:, 1]).all()
    assert values[again.where(Label("deadlock")).member].tolist() == [[-1, 1]]
    assert again.scope.rewards == ("cost", None)
    for k in range(2):
        assert again.state_reward(k).to_numpy() == pytest.approx(expected.state_rewards[k])
        assert again.transition_reward(k).to_numpy() == pytest.approx(
            expected.transition_rewards[k]
        )


def test_names_and_numbers_survive_in_companions(read, tmp_path):
    export_chain(read("a.csv", "on,off,1\noff,on,2\n"), tmp_path / "a.tra")
    assert read_chain(tmp_path / "a.tra").where(Label("off")).indices().tolist() == [1]
    export_chain(read("b.csv", "7,3,1\n3,7,2\n"), tmp_path / "b.tra")
    again = read_chain(tmp_path / "b.tra")
    assert again.values(np.array([again.initial])).tolist() == [[7]]


def test_a_stale_companion_is_reported_and_kept(model, tmp_path):
    (tmp_path / "q3.srew").write_text("old")
    with pytest.raises(InputError, match=r"q3\.srew would be read"):
        export_chain(build(model), tmp_path / "q.tra")
    assert [path.name for path in tmp_path.iterdir()] == ["q3.srew"]


def test_a_tile_runs_along_the_chosen_variable(model):
    space = rearranged(build(model), bfs=False, tile_variable="n")
    broken = space.values(np.arange(space.layout.states))[:, 1]
    assert (broken.tolist(), space.layout.tile_size.tolist()) == ([0] * 4 + [1] * 3, [4, 3])
    assert (to_scipy(space) != to_scipy(build(model))).nnz == 0


def test_a_vector_has_the_same_bytes_in_any_order_on_any_ranks(model, tmp_path):
    states = naive.explore(model).states
    values = np.array([0.1, 1e-120, 0, 1 / 3, 5e-324, 0.5, 2e-7])
    rows = zip(states, values, strict=True)
    expected = "".join(f"{n},{str(bool(b)).lower()},{p:.16e}\n" for (n, b), p in rows)
    plain = build(model, blocks=4)
    for space in (plain, rearranged(plain, bfs=True, blocks=5)):
        for ranks in (1, 3, 9):
            written = write_vector(space, values, tmp_path / "x.csv", ranks)
            assert written.decode() == "n,broken,probability\n" + expected
            write_vector(space, values, tmp_path / "x.NPY", ranks)
            assert (np.load(tmp_path / "x.NPY") == values).all()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["x.NPY", "x.csv"]


def test_names_stay_text(tmp_path):
    names = ["=A1", 'a,"b"', "x;@y", "\xe9t\xe9"]
    write_vector(
        from_scipy(np.ones((4, 4)) - np.eye(4), names=names), np.ones(4), tmp_path / "x.csv"
    )
    rows = list(csv.DictReader((tmp_path / "x.csv").read_text("utf-8").splitlines()))
    assert [row["name"] for row in rows] == ["'=A1", *names[1:]]
    assert csv_line(["-x", -1.5, None, " +1"]) == "'-x,-1.5,,' +1\n"


def test_a_failed_export_leaves_the_old_file(tmp_path):
    (path := tmp_path / "x.csv").write_text("old")
    with pytest.raises(InputError, match="not finite"):
        write_vector(from_scipy([[0, 1], [1, 0]]), np.array([1, np.nan]), path)
    with pytest.raises(InputError, match=r"x\.csv: .* No space"), replacing(path) as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("x.csv", "old")]


@pytest.mark.parametrize(("name", "cause"), [("missing/x.csv", "no folder"), ("", "a folder")])
def test_an_unwritable_path_is_reported(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_writable(tmp_path / name)
