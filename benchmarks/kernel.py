"""One sweep: beside PyAMG, beside the memory's bandwidth, and on two ranks beside one."""

from __future__ import annotations

import json
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import numpy as np

import wavefront
from benchmarks import table
from benchmarks.cases import Case, Models, installed, python
from benchmarks.process import run

_ROUNDS = 5


def one_rank(models: Models, repeat: int) -> None:
    """Time a sweep beside PyAMG's."""
    bandwidth = _bandwidth()
    title = f"One sweep on one rank; one core moves {bandwidth / 1e9:.0f} GB/s"
    columns = "ns a transition", "PyAMG", "Ratio", "Target", "Share of bandwidth"
    table.heading(title, "Model", *columns)
    cases = [
        (models.case("kanban", 6), 4),
        (models.case("polling", 18), 4),
        (models.case("fms", 8), 2),
    ]
    for case, target in [*cases, (_matrix_market(models), 1)]:
        report = _sweeps(case, peer=installed("pyamg"))
        ours, theirs = report["ours"], report.get("pyamg")
        each = 1e9 / report["transitions"]
        beside = ["not installed", "", ""]
        if theirs:
            ratios = table.ratios(theirs, ours)
            beside = [
                f"{median(theirs) * each:.2f}",
                table.spread(ratios),
                table.verdict(ratios, target),
            ]
        share = 16 * report["states"] / median(ours) / bandwidth  # each value is read and written
        table.row(case.name, f"{median(ours) * each:.2f}", *beside, f"{share:.0%}")


def two_ranks(models: Models, repeat: int) -> None:
    """Time a sweep on two ranks beside one, by each transport.

    Two separate solves side by side show the most that this machine's cores give.
    """
    case = models.case("kanban", 7)
    columns = "Seconds on one", "Seconds on two", "Ratio", "Target", "Two separate solves"
    table.heading(f"One sweep of {case.name} on two ranks", "Transport", *columns)
    for transport, target in (("auto", 1.8), ("messages", 1.5)):
        pairs, apart = [], []
        for _ in range(repeat):
            pairs.append([_sweeps(case, ranks, transport) for ranks in (1, 2)])
            with ThreadPoolExecutor(2) as pool:
                rates = [1 / median(each["ours"]) for each in pool.map(_sweeps, [case] * 2)]
            apart.append(median(pairs[-1][0]["ours"]) * sum(rates))
        if len({report["checksum"] for pair in pairs for report in pair}) > 1:
            raise SystemExit("The sweeps on one and on two ranks differ.")
        one, two = ([median(pair[k]["ours"]) for pair in pairs] for k in (0, 1))
        ratios = table.ratios(one, two)
        cells = map(table.spread, (one, two, ratios))
        table.row(transport, *cells, table.verdict(ratios, target), table.spread(apart))


def loading(models: Models, repeat: int) -> None:
    """Time the reading of a Matrix Market file beside SciPy's."""
    from scipy.io import mmread

    case = _matrix_market(models)
    table.heading(
        "Loading a matrix", "File", "Seconds", "`mmread` and CSR", "Ours / theirs", "Target"
    )
    ours, theirs = [], []
    tools = (ours, lambda: wavefront.load(case.path)), (theirs, lambda: mmread(case.path).tocsr())
    for _ in range(repeat + 1):
        for seconds, tool in tools:
            start = time.perf_counter()
            tool()
            seconds.append(time.perf_counter() - start)
    ratios = table.ratios(ours[1:], theirs[1:])
    cells = map(table.spread, (ours[1:], theirs[1:], ratios))
    table.row(case.name, *cells, table.verdict(ratios, most=2))


def _matrix_market(models: Models) -> Case:
    case, path = models.case("kanban", 5), models.scratch / "kanban5.mtx"
    if not path.exists():
        wavefront.load(case.path, dict(pair.split("=") for pair in case.constants.split())).export(
            path
        )
    return Case(f"{case.name} as `.mtx`", path, "", "")


def _sweeps(case: Case, ranks: int = 1, transport: str = "auto", peer: bool = False) -> dict:
    arguments = [str(case.path), case.constants, transport, str(_ROUNDS), *["pyamg"] * peer]
    return json.loads(run(python("benchmarks.sweeps", arguments, ranks)).output)


def _bandwidth() -> float:
    """Return the bytes a second that one core reads and writes when it scales 1 GB in place."""
    values, best = np.ones(2**27), np.inf
    for _ in range(5):
        start = time.perf_counter()
        values *= 1.5
        best = min(best, time.perf_counter() - start)
    return 2 * values.nbytes / best
