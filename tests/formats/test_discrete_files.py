"""Every explicit format can hold a discrete-time chain."""

import numpy as np
import pytest
from pytest import approx

import wavefront
from tests.support.command import wavefront as run

# From the first state: 4 steps until the second, and 2/3 of the long run.
P = np.array([[0.75, 0.25], [0.5, 0.5]])
TRA = "2 4\n0 0 0.75\n0 1 0.25\n1 0 0.5\n1 1 0.5\n"
DRN = """@type: DTMC\n@reward_models\nr\n@nr_states\n2\n@model
state 0 [1] init\naction 0 [2]\n0 : 0.75\n1 : 0.25\nstate 1 [0]\naction 0 [0]\n0 : 0.5\n1 : 0.5\n"""
QUESTIONS = ("-p", "T=? [ F state=1 ]", "-p", "S=? [ state=0 ]", "--json")


@pytest.mark.parametrize(
    ("name", "text", "flags"),
    [
        ("m.tra", TRA, ["--discrete"]),
        ("m.tra", "# Transitions (DTMC)\n" + TRA, []),
        ("m.drn", DRN, []),
        ("m.csv", "from,to,probability\n0,0,0.75\n0,1,0.25\n1,0,0.5\n1,1,0.5\n", ["--discrete"]),
        ("m.csv", "0.75,0.25\n0.5,0.5\n", ["--discrete"]),
        ("m.csv", "0.75,0.5\n0.25,0.5\n", ["--discrete", "--transposed"]),
    ],
)
def test_a_file_of_probabilities_is_read(tmp_path, name, text, flags):
    (tmp_path / name).write_text(text)
    outcome = run("solve", tmp_path / name, *QUESTIONS, *flags)
    assert (outcome.status, outcome.err) == (0, "")
    assert outcome.values == approx([4, 2 / 3])


def test_an_action_reward_is_earned_on_self_loops_too(tmp_path):
    (tmp_path / "m.drn").write_text(DRN)
    assert wavefront.load(tmp_path / "m.drn").check("R=? [ F state=1 ]").value == approx(12)


@pytest.mark.parametrize("name", ["m.tra", "m.npz", "m.mtx"])
def test_an_export_reads_back_as_the_same_chain(tmp_path, name):
    wavefront.from_matrix(P, discrete=True).export(tmp_path / name)
    chain = wavefront.load(tmp_path / name, discrete=name != "m.tra")
    assert chain.check('T=? [ F !"init" ]').value == approx(4)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("m.tra", TRA.replace("1 1 0.5", "1 1 0.4"), "m.tra:4: the probabilities sum to 0.9, not"),
        ("m.csv", "a,a,1\nb,a,0.5\nb,b,0.6\n", "sum to 1.1, not to 1, in state b"),
        ("m.csv", "0.75,0.5\n0.25,0.5\n", "so use --transposed"),
        ("m.csv", "-1,1\n1,-1\n", "the probability -1 in row 0, column 0 is negative"),
        ("m.tra", "# Transitions (CTMC)\n" + TRA, "the rates or times of a CTMC"),
        ("m.tra", "2 1\n0 1 [0.5,1]\n", "interval models are not supported"),
    ],
)
def test_what_is_no_stochastic_matrix_is_refused(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    outcome = run("solve", tmp_path / name, "--discrete")
    assert outcome.status == 2
    assert cause in outcome.err
