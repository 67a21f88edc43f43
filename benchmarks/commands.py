"""Whole commands, with no flags and on two ranks, beside PRISM and Storm."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import median

from benchmarks import table
from benchmarks.cases import AGREEMENT, MARGIN, Case, Models, our_result, peer_value
from benchmarks.process import Run, run


def large(models: Models, repeat: int) -> None:
    """Time long-run solves of millions of states."""
    _heading("Whole command")
    _race(models, models.case("kanban", 6), repeat, prism=("-h -bgs", 30))
    _race(models, models.case("fms", 8), repeat, prism=("-s -bgs", 30), storm=("fast", 12))
    _race(models, models.case("polling", 20), repeat, prism=("-h -gs", 10))
    _race(models, models.case("kanban", 5), repeat, storm=("fast", 12))


def unstructured(models: Models, repeat: int) -> None:
    """Time models whose matrices repeat little."""
    _heading("Models with little structure")
    _race(models, models.case("cluster", 256), repeat, prism=("-s -gs", 2))
    _race(models, models.case("tandem", 1023), repeat, prism=("-s -bgs", 2))
    _race(models, models.case("reactions", 80), repeat, prism=("-s -gs", 2))


def scaling(models: Models, repeat: int) -> None:
    """Time two ranks beside one, on models whose blocks form a single chain."""
    columns = "Sweeps", "Seconds on one", "Seconds on two", "Ratio", "Target"
    table.heading("A whole command on two ranks", "Model", *columns)
    for case in filter(None, (models.case("tandem", 1023), models.case("cluster", 256))):
        run(case.wavefront())  # compiles what is missing
        pairs = [[run(case.wavefront(ranks=ranks)) for ranks in (1, 2)] for _ in range(repeat)]
        results = [our_result(each.output) for pair in pairs for each in pair]
        if len({result["value"] for result in results}) > 1:
            raise SystemExit(f"The values of {case.name} on one and on two ranks differ.")
        one, two = ([pair[k].seconds for pair in pairs] for k in (0, 1))
        cells = map(table.spread, (one, two, ratios := table.ratios(one, two)))
        table.row(case.name, str(results[0]["sweeps"]), *cells, table.verdict(ratios, 1.5))


def small(models: Models, repeat: int) -> None:
    """Time the start-up."""
    _heading("A small model, in one process")
    case = models.case("kanban", 2)
    _race(models, case, max(repeat, 5), prism=("-h -bgs", 0.5), ranks=1)


def proofs(models: Models, repeat: int) -> None:
    """Time `--certify` and a time-bounded reward."""
    _heading("Proven bounds and time-bounded measures")
    cases = models.case("kanban", 5), models.case("fms", 6)
    for case in cases:
        _race(models, case, repeat, storm=("sound", 10), options=["--certify"], always_stop=True)
    _race(models, cases[0].asking('R{"throughput"}=? [ C<=20 ]'), repeat, prism=("-s", 5))
    table.heading("The cost of a proof", "Model", "Certified / plain", "Target")
    for case in cases:
        commands = case.wavefront("--certify"), case.wavefront()
        pairs = [[run(command).seconds for command in commands] for _ in range(repeat)]
        ratios = [certified / plain for certified, plain in pairs]
        table.row(case.name, table.spread(ratios), table.verdict(ratios, most=4))


def _heading(title: str) -> None:
    ours = "Seconds", "Sweeps", "Memory"
    table.heading(title, "Model", *ours, "Peer", "Seconds", "Memory", "Ratio", "Target")


def _race(
    models: Models,
    case: Case | None,
    repeat: int,
    prism: tuple[str, float] | None = None,
    storm: tuple[str, float] | None = None,
    options: Sequence[str] = (),
    ranks: int = 2,
    always_stop: bool = False,
) -> None:
    """Run us `repeat` times, and each peer once; a peer comes with its setting and our target."""
    if case is None:
        return
    command = case.wavefront(*options, ranks=ranks)
    run(command)  # compiles what is missing
    runs = [run(command) for _ in range(repeat)]
    seconds, result = [ours.seconds for ours in runs], our_result(runs[0].output)
    name = " ".join([case.name, *(f"`{option}`" for option in options)])
    name += "" if case.property.endswith(("[ S ]", '" ]')) else f", `{case.property}`"
    cells = [name, table.spread(seconds), str(result["sweeps"]), _memory(runs)]
    peers = [("PRISM", case.prism, prism), ("Storm", case.storm, storm)]
    for peer, command_for, (setting, target) in (entry for entry in peers if entry[2]):
        label = f"{peer} `{setting}`"
        if (command := command_for(setting)) is None:
            table.row(*cells, label, "not installed", "", "", "")
            continue
        stop = (models.stop_peers or always_stop) and target > 1
        theirs = run(command, MARGIN * target * median(seconds) if stop else None)
        more = "more than " * (theirs.output is None)
        if not more and not math.isclose(
            peer_value(theirs.output), result["value"], rel_tol=AGREEMENT
        ):
            raise SystemExit(
                f"{peer} gives {peer_value(theirs.output)}, we give {result['value']}."
            )
        ratios = [theirs.seconds / ours for ours in seconds]
        beside = (
            more + table.spread([theirs.seconds]),
            _memory([theirs]),
            more + table.spread(ratios),
        )
        table.row(*cells, label, *beside, table.verdict(ratios, target))


def _memory(runs: Sequence[Run]) -> str:
    return table.gigabytes(max(one.peak for one in runs))
