"""The parts of the benchmark on which its claims rest."""

import json
import re
from pathlib import Path

import pytest

from benchmarks import start
from benchmarks.cases import Models
from benchmarks.perturbation import perturbed
from tests.support.naive import explore
from wavefront.language.prism.load import load_model

CHAINS = Path(__file__).parents[1] / "benchmarks" / "chains"
MODEL = """
ctmc
module m
  x : [0..3];
  [] x=0 -> (x'=1); // -> no rate
  [] x=1 -> 1+2 : (x'=2) + x=1 ? 4 : 5 : (x'=x=1 ? 0 : 3);
  [go] x=2 -> (1+x)*2 : (x'=3) & (y'=true);
  y : bool;
endmodule
module n
  [go] true -> true;
endmodule
label "end" = x=3;
"""


def test_perturbing_changes_each_rate_a_little_and_by_its_own_factor():
    texts = MODEL, perturbed(MODEL, 0.02, seed=1)
    before, after = (explore(load_model(text, "m.sm")).rates.toarray() for text in texts)

    assert ((before > 0) == (after > 0)).all()
    factors = after[before > 0] / before[before > 0]
    assert len({1.0, *factors}) == 5 and factors == pytest.approx(1, abs=0.041)


def test_every_hard_chain_loads_when_perturbed():
    cases = json.loads((CHAINS / "cases.json").read_text())
    for name, constants in {case["model"]: case["constants"] for case in cases}.items():
        text = (CHAINS / name).read_text()
        changed = perturbed(text, 0.03, seed=0)
        models = [load_model(each, name, constants) for each in (text, changed)]
        factors = re.findall(r"\b[01]\.\d{6}(?:\*\(| :)", changed)
        assert len(models[0].branches()) == len(models[1].branches()) == len(factors)


def test_each_checkout_starts_with_an_empty_cache_and_keeps_it_for_the_next_run(
    tmp_path, monkeypatch, capsys
):
    for name in ("ours", "theirs"):
        (package := tmp_path / name / "wavefront").mkdir(parents=True)
        (package / "__init__.py").touch()
        (package / "__main__.py").write_text(
            "import os, tempfile\n"
            "cache = os.environ['WAVEFRONT_CACHE_DIR']\n"
            "print(len(os.listdir(cache)), file=open('found', 'a'))\n"
            "tempfile.mkstemp()\n"
            """print('{"results": [{"value": 1}]}')"""
        )
    monkeypatch.setattr(start, "_ROOT", tmp_path / "ours")

    start._compare(Models(None, tmp_path, against=tmp_path / "theirs"), 2, "Title", [1])

    found = [(tmp_path / name / "found").read_text().split() for name in ("ours", "theirs")]
    assert found == [["0", "1", "0", "1"]] * 2
    assert [row.count("|") for row in capsys.readouterr().out.splitlines()[-4:]] == [7] * 4
