"""The runner of the Quantitative Verification Benchmark Set, on a folder made here."""

import json
import math

import pytest

from benchmarks.qvbs import Outcome, Runs, verdict
from benchmarks.qvbs_instances import families
from tests.support.command import ROOT
from tests.support.jani import asking, op, queue


@pytest.fixture
def instances(tmp_path):
    def point(size, *results):
        return {
            "values": [{"name": "N", "value": size}],
            "states": [{"number": size + 1}],
            "results": [{"property": "full", "value": value} for value in results],
        }

    points = [point(3), point(1, {"approx": 1 / 3}), point(2, {"lower": 0.14, "upper": 0.15})]
    files = [{"file": "q.jani", "open-parameter-values": points}, {"file": "absent.jani"}]
    index = {"short": "q", "type": "ctmc", "properties": [{"name": "full"}], "files": files}
    (tmp_path / "index.json").write_text(json.dumps(index))
    (tmp_path / "q.jani").write_text(json.dumps(asking(queue(), full=op("Smin", "full"))))
    return families(tmp_path)["q (CTMC)"]


def test_an_instance_is_run_once_and_judged_by_its_published_value(
    instances, tmp_path, monkeypatch
):
    monkeypatch.chdir(ROOT)
    log = tmp_path / "log"
    (outcome,) = Runs(600, 1000, log).of_family("wavefront", instances[:1])

    assert outcome.values == pytest.approx({"full": 1 / 3})
    assert verdict(instances[0], outcome, Outcome()) == "right"
    assert Runs(600, 1000, log).of_family("wavefront", instances[:1]) == [outcome]


@pytest.mark.parametrize(
    ("size", "ours", "storms", "expected"),
    [
        (1, 0.3334, 0.3334, "wrong"),
        (1, math.nan, None, "wrong"),
        (2, 1 / 7, 0.2, "right"),
        (2, 0.16, None, "wrong"),
        (3, 1 / 15, 0.06667, "right"),
        (3, 1 / 15, 0.07, "unconfirmed"),
        (3, 1 / 15, None, "unconfirmed"),
        (3, None, 1 / 15, "refused"),
    ],
)
def test_a_published_value_outranks_storms(instances, size, ours, storms, expected):
    outcomes = (Outcome(1, {} if value is None else {"full": value}) for value in (ours, storms))

    assert verdict(instances[size - 1], *outcomes) == expected
