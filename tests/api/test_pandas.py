"""pandas objects are matched by label. The chain has the distribution (8, 4, 3) / 15."""

import io
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wavefront
from tests.support.command import python

NAMES = ["up", "slow", "down"]
RATES = np.array([[0, 2, 0], [1, 0, 3], [4, 0, 0]], float)
FRAME = pd.DataFrame(RATES, NAMES, NAMES)
PI = pd.Series([8 / 15, 4 / 15, 3 / 15], NAMES)
COST = pd.Series({"down": 100, "up": 1, "slow": 10})
MEAN_COST = (8 + 40 + 300) / 15


@pytest.mark.parametrize("rows", [*map(list, permutations(NAMES))], ids=str)
@pytest.mark.parametrize("transposed", [False, True])
def test_order_of_rows_and_columns_does_not_matter(rows, transposed):
    for columns in map(list, permutations(NAMES)):
        frame = (FRAME.T if transposed else FRAME).loc[rows, columns]

        chain = wavefront.from_matrix(
            frame, initial="slow", rewards={"cost": COST}, transposed=transposed
        )

        assert_allclose(chain.steady_state().to_numpy(), PI[rows])
        assert chain.check('R{"cost"}=? [ S ]').value == pytest.approx(MEAN_COST)
        assert chain.mean_time_to('"down"').value == pytest.approx(1 / 2)


@pytest.mark.parametrize(
    "matrix",
    [
        FRAME.astype("Int64").iloc[:, ::-1],
        FRAME.astype(pd.SparseDtype(float, 0)).iloc[:, ::-1],
        [FRAME.loc["up"], FRAME.loc["slow"][::-1], FRAME.loc["down"]],
        pd.DataFrame(RATES)[[2, 0, 1]],
        pd.read_csv(io.StringIO(",2,0,1\n0.0,0,0,2\n1.0,3,1,0\n2.0,0,4,0"), index_col=0),
    ],
    ids=["nullable", "sparse", "series", "numbers", "csv"],
)
def test_frame_may_come_in_other_forms(matrix):
    assert_allclose(wavefront.from_matrix(matrix).steady_state().to_numpy(), PI)


@pytest.mark.parametrize(
    ("matrix", "names", "rewards"),
    [
        (RATES, NAMES, {"cost": COST}),
        (RATES, pd.Index(NAMES), COST.to_frame("cost")),
        (RATES, pd.Series(NAMES)[::-1], {"cost": COST.to_frame()}),
        (RATES, NAMES, {"cost": pd.Series({2: 100, 0: 1, 1: 10})}),
        (FRAME, NAMES[::-1], {"cost": COST.astype("Float64")}),
        (FRAME, NAMES[::-1], {"cost": [100, 10, 1]}),
        (FRAME.rename(index=str.upper, columns=str.upper), NAMES, {"cost": COST}),
        (FRAME, ["a", "b", "down"], {"cost": COST.to_frame().T}),
        (FRAME, pd.Series({"down": "down", "up": "a", "slow": "b"}), {"cost": COST}),
    ],
)
def test_names_and_rewards_find_their_rows(matrix, names, rewards):
    chain = wavefront.from_matrix(matrix, names=names, rewards=rewards)

    assert chain.check('R{"cost"}=? [ S ]').value == pytest.approx(MEAN_COST)
    assert chain.check('S=? [ "down" ]').value == pytest.approx(PI["down"])


@pytest.mark.parametrize("matrix", [RATES, FRAME], ids=["array", "frame"])
@pytest.mark.parametrize(
    "members",
    [
        COST > 50,
        (COST > 50).astype(int),
        (COST > 50).astype("boolean"),
        (COST > 50).astype(object),
        (COST > 50).to_frame(),
        COST.index[COST > 50],
        pd.Series(["down"], [7]),
        pd.Series([2], [7]),
        [False, False, True],
        np.where(PI < 0.21),
        {"down"},
        "down",
        2,
    ],
)
def test_label_finds_its_rows(matrix, members):
    chain = wavefront.from_matrix(matrix, names=NAMES, labels={"bad": members})

    assert chain.check('S=? [ "bad" ]').value == pytest.approx(PI["down"])


def test_flags_of_two_states_are_no_list_of_rows():
    flags = pd.Series({"down": 1, "up": 0})

    chain = wavefront.from_matrix([[0, 1], [3, 0]], names=["up", "down"], labels={"bad": flags})

    assert chain.check('S=? [ "bad" ]').value == pytest.approx(1 / 4)


@pytest.mark.parametrize("index", [[1, 2, 3], [2, 0, 1], [(0, 1), (1, 1), (0, 0)]], ids=str)
def test_labels_that_are_not_text_are_still_labels(index, caplog):
    frame = pd.DataFrame(RATES, pd.Index(index), pd.Index(index))

    start, bad = (str(each) if index == [2, 0, 1] else each for each in index[1:])

    chain = wavefront.from_matrix(frame, initial=start, labels={"bad": [bad]})

    assert chain.mean_time_to('"bad"').value == pytest.approx(1 / 2)
    assert chain.check(f'S=? [ "{index[0]}" ]').value == pytest.approx(PI["up"])
    assert ("`state` counts the rows" in caplog.text) == isinstance(index[0], int)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"matrix": FRAME.rename(columns={"down": "dawn"})}, "a row 'down', but no such column"),
        ({"matrix": FRAME.drop("down")}, "a column 'down', but no such row"),
        ({"matrix": FRAME.rename(index={"down": "up"})}, "the row 'up' twice"),
        ({"matrix": FRAME.replace(3, np.nan)}, "row slow, column down is missing"),
        ({"matrix": FRAME.replace(3, -3)}, "row slow, column down is negative"),
        ({"matrix": [FRAME.iloc[0], [1, 0, 3], [4, 0, 0]]}, "all must be"),
        ({"rewards": {"r": COST.rename(str.upper)}}, "for 'DOWN', but the states are up, slow"),
        ({"rewards": {"r": COST.drop("slow")}}, "no entry for the state 'slow'"),
        ({"rewards": {"r": pd.concat([COST, COST])}}, "'down' twice"),
        ({"rewards": {"r": COST.where(COST < 50)}}, "no value for 'down'"),
        ({"rewards": {"r": FRAME}}, "one column, not 3"),
        ({"labels": {"l": COST}}, "true or false"),
        ({"labels": {"l": pd.Series({"down": True})}}, "no entry for the state 'up'"),
        ({"labels": {"l": ["dawn"]}}, "'dawn', which names no state"),
        ({"names": ["down", "a", "b"]}, "calls the row 'up' 'down'"),
        ({"matrix": pd.DataFrame(RATES, [1, 2, 3], [1, 2, 3]), "initial": 4}, "'4', which names"),
    ],
)
def test_mismatch_is_refused_by_name(arguments, message):
    with pytest.raises(wavefront.InputError, match=message):
        wavefront.from_matrix(**{"matrix": FRAME, **arguments})


@pytest.mark.parametrize(
    ("matrix", "cost", "guess"),
    [
        (pd.read_csv(io.StringIO(FRAME.to_csv(index=False))), COST, False),
        (pd.DataFrame(RATES, NAMES), COST, False),
        (FRAME, pd.Series([1, 10, 100]), False),
        (pd.DataFrame(RATES, list("aab"), list("aab")), [1, 10, 100], False),
        (pd.DataFrame(RATES, columns=[1, 2, 3]), pd.Series([1, 10, 100]), True),
        (FRAME.add_prefix("to_"), COST, True),
        ((FRAME - np.diag(RATES.sum(1))).rename(columns={"down": "Down"}), COST, True),
        (RATES, COST[NAMES], True),
        (FRAME, pd.Series([1, 10, 100], [1, 2, 3]), True),
    ],
)
def test_position_decides_where_labels_cannot(matrix, cost, guess, caplog):
    chain = wavefront.from_matrix(matrix, rewards={"cost": cost})

    assert chain.check('R{"cost"}=? [ S ]').value == pytest.approx(MEAN_COST)
    assert ("by position" in caplog.text) == guess


@pytest.mark.parametrize("index", [[1, 2, 3], [2, 0, 1], [10, 20, 30]], ids=str)
@pytest.mark.parametrize(("start", "time"), [(0, 1), (1, 1 / 2)])
def test_numbers_count_the_rows_whatever_their_labels(index, start, time, caplog):
    frame = pd.DataFrame(RATES, index, index)

    chain = wavefront.from_matrix(frame, initial=start, labels={"bad": [2]})

    assert chain.mean_time_to('"bad"').value == pytest.approx(time)
    assert f"{start} is read as a row's number" in caplog.text


def test_label_init_does_not_move_the_initial_state(caplog):
    index = ["up", "init", "down"]

    chain = wavefront.from_matrix(pd.DataFrame(RATES, index, index))

    assert chain.mean_time_to("state=2").value == pytest.approx(1)
    assert 'pass initial="init"' in caplog.text


def test_pandas_is_not_imported():
    call = "wavefront.from_matrix([[0, 1], [1, 0]], names='a b'.split(), rewards={'r': [1, 2]})"

    done = python("-c", f"import sys, wavefront; {call}; print('pandas' in sys.modules)")

    assert done.out == "False\n", done.err
