"""No writer replaces an input or another output, by whatever name it is reached."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import wavefront as api
from tests.support.command import ROOT, python, wavefront

PUMP = "up,down,1\ndown,up,2\n"
TWO_REWARDS = "pump.csv --rewards cost.csv --rewards out2.srew"


@pytest.fixture(autouse=True)
def inputs(folder):
    Path("pump.csv").write_text(PUMP)
    Path("cost.csv").write_text("cost\n1\n2\n")
    Path("out2.srew").write_text("2 1\n0 5\n")
    Path("pump.tra").write_text("2 2\n0 1 1\n1 0 2\n")
    Path("pump.lab").write_text('0="init" 1="up"\n0: 0 1\n')
    Path("pump1.srew").write_text("2 1\n0 5\n")
    Path("asked.lab").write_text('S=? [ "up" ]\n')
    shutil.copy(ROOT / "clusters/ethernet.toml", "site.toml")
    os.symlink(".", "here")
    for link, target in {"soft.csv": "pump.csv", "soft.sta": "queue.sm", "a.npy": "a.png"}.items():
        os.symlink(target, link)
    for link, target in {"hard.npy": "pump.csv", "hard.png": "pump.lab"}.items():
        os.link(target, link)
    os.symlink("queue.sm", "model.toml")


def files():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("solve pump.csv --export pump.csv", "pump.csv: this file is an input"),
        ("solve pump.csv --export here/./pump.csv", "the input pump.csv"),
        ("solve pump.csv --export soft.csv", "the input pump.csv"),
        ("solve soft.csv --export pump.csv", "the input soft.csv"),
        ("solve pump.csv --export hard.npy", "the input pump.csv"),
        ("solve pump.csv --rewards cost.csv --export cost.csv", "cost.csv: this file is an input"),
        ("solve pump.csv --props asked.lab --export-chain asked.tra", "asked.lab: this file is"),
        ("solve pump.tra --export-chain pump.TRA", "pump.lab: this file is an input"),
        ("solve pump.tra --export-chain pump1.tra", "pump1.srew: this file is an input"),
        (f"solve {TWO_REWARDS} --export-chain out.tra", "out2.srew: this file is an input"),
        (f"info {TWO_REWARDS} --export-chain out.tra", "out2.srew: this file is an input"),
        ("info queue.sm --export-chain soft.tra", "the input queue.sm"),
        ("compare pump.tra --plot hard.png", "the input pump.lab"),
        ("plan pump.tra --script pump.lab --scheduler pbs", "pump.lab: this file is an input"),
        ("plan pump.tra --script pump1.srew --scheduler pbs", "pump1.srew: this file is an input"),
        ("plan queue.sm --cluster site.toml --script site.toml", "site.toml: this file is"),
        ("plan pump.csv --script job.pbs --export pump.csv", "pump.csv: this file is an input"),
        ("plan kanban --script kanban --scheduler pbs", "kanban: this file is an input"),
        ("profile model.toml --model queue.sm", "the input queue.sm"),
        ("plan queue.sm --script a.png --plot a.png --scheduler pbs", "both --plot and --script"),
        ("plan queue.sm --script a.csv --export a.csv --scheduler pbs", "both --export and"),
        ("plan queue.sm --script a.checkpoints --scheduler pbs", "and --checkpoint"),
        ("solve queue.sm --export a.npy --plot a.png", "both --export (as a.npy) and --plot"),
        ("solve queue.sm --export b.npy --checkpoint b.npy", "both --export and --checkpoint"),
    ],
)
def test_a_command_that_would_lose_a_file_is_refused_before_it_starts(words, named):
    before = files()

    done = wavefront(*words.split())

    assert (done.status, done.out) == (2, "") and named in done.err
    assert files() == before


def test_a_shipped_profile_is_an_input_too(monkeypatch):
    monkeypatch.setattr("wavefront.cluster.profile.shipped", lambda: {"site": Path("site.toml")})

    done = wavefront("plan", "queue.sm", "--cluster", "site", "--script", "site.toml")

    assert done.status == 2 and "is an input" in done.err


def test_an_export_does_not_replace_the_printed_results():
    with open("out.csv", "w") as out:
        done = python("-m", "wavefront", "solve", "queue.sm", "--export", "out.csv", stdout=out)

    assert done.status == 2 and "both standard output" in done.err


def test_older_outputs_are_replaced_beside_the_inputs():
    words = "solve", "pump.tra", "--export-chain", "copy.tra", "--export", "pump.npy"

    assert [wavefront(*words).status for _ in range(2)] == [0, 0]
    assert np.load("pump.npy") == pytest.approx([2 / 3, 1 / 3])


@pytest.mark.parametrize("name", ["pump.csv", "soft.csv", "hard.npy", "cost.csv"])
def test_python_spares_the_inputs_after_a_change_of_directory(name, folder, monkeypatch):
    steady, before = api.load("pump.csv", rewards="cost.csv").steady_state(), files()
    os.mkdir("below")
    with monkeypatch.context() as patch:
        patch.chdir("below")
        with pytest.raises(api.InputError, match="input"):
            steady.export(f"../{name}")
        steady.export(name)

    assert files() == before and Path("below", name).exists()


@pytest.mark.parametrize("name", ["pump.tra", "pump1.tra", "asked.tra"])
def test_python_spares_companions_and_property_files(name):
    chain, before = api.load("pump.tra"), files()
    chain.check_all(file="asked.lab")

    with pytest.raises(api.InputError, match="is an input"):
        chain.export(name)

    assert files() == before


def test_python_follows_an_input_that_is_moved_or_saved_anew():
    steady = api.load("pump.csv").steady_state()
    os.rename("pump.csv", "moved.csv")
    with pytest.raises(api.InputError, match=r"the input pump\.csv"):
        steady.export("moved.csv")

    Path("pump.csv").write_text(PUMP)
    with pytest.raises(api.InputError, match="is an input"):
        steady.export("pump.csv")

    os.remove("pump.csv")
    steady.export("pump.csv")
    assert "probability" in Path("pump.csv").read_text()
