from pathlib import Path

import pytest

from tests.support.command import queue_distribution, wavefront
from wavefront.api.session import Session

EMPTY = 'S=? [ "empty" ]'


def test_info_counts_a_chain_too_large_to_solve_here():
    modules = (f"module m{k} x{k} : bool; [] true -> (x{k}'=!x{k}); endmodule" for k in range(34))
    Path("bits.sm").write_text("ctmc\n" + "\n".join(modules))

    report = wavefront("info", "bits.sm", "--json").report

    assert (report["states"], report["transitions"]) == (2**34, 34 * 2**34)
    assert report["matrix_bytes"] < report["vector_bytes"] == 2**37 < report["solve_bytes"]


def test_info_names_what_properties_can_use():
    out = wavefront("info", "queue.sm").out

    assert '"empty", "full"' in out and '"length"' in out and "48 bytes" in out


def test_bundled_model_can_be_saved_and_solved():
    assert all(name in wavefront("models").out for name in ("kanban", "fms", "polling", "K="))
    Path("mine.sm").write_text(wavefront("models", "kanban").out)

    assert wavefront("info", "mine.sm", "-c", "K=2", "--json").report["states"] == 4600


def test_file_comes_before_the_bundled_model_of_its_name_but_a_folder_does_not():
    Path("queue.sm").rename("kanban")
    Path("polling").mkdir()

    assert wavefront("info", "kanban", "--json").report["states"] == 6
    assert wavefront("info", "polling", "-c", "K=3", "--json").report["states"] == 36


def test_every_method_is_compared_and_agrees():
    done = wavefront("compare", "queue.sm", "-c", "N=20", "-p", EMPTY, "--json", "--plot", "c.pdf")

    rows = done.report["results"]
    assert [row["method"] for row in rows] == [
        "auto",
        "gs",
        "sor",
        "bgs",
        "gmr",
        "jacobi",
        "multilevel",
        "direct",
    ]
    assert done.values == [pytest.approx(queue_distribution(20)[0], rel=1e-5)] * 8
    assert all(row["memory_bytes"] >= 8 * 21 and row["seconds"] > 0 for row in rows)
    assert Path("c.pdf").read_bytes().startswith(b"%PDF")


def test_interrupted_comparison_shows_the_methods_that_finished(monkeypatch):
    check = Session.check

    def interrupted(session, properties, settings, *rest):
        if settings.method == "sor":
            raise KeyboardInterrupt
        return check(session, properties, settings, *rest)

    monkeypatch.setattr(Session, "check", interrupted)

    done = wavefront("compare", "queue.sm", "-p", EMPTY, "--json")

    assert done.status == 130
    assert done.values == [pytest.approx(queue_distribution()[0], rel=1e-5)] * 2


def test_method_that_does_not_converge_does_not_fail_a_comparison():
    words = "compare", "queue.sm", "-c", "N=99", "-p", EMPTY, "--max-sweeps", 2, "--method", "gs"

    done = wavefront(*words, "--method", "direct")

    assert done.status == 0 and "not converged" in done.out
    assert wavefront(*words).status == 3


def test_info_allows_for_the_vectors_that_plan_counts():
    words = "kanban", "-c", "K=3", "--json"

    info, plan = wavefront("info", *words).report, wavefront("plan", *words, "--ranks", 1).report

    assert info["solve_bytes"] == pytest.approx(plan["bytes_per_rank"], abs=info["vector_bytes"])
