"""The first run, which has to compile, and the next, beside those of another checkout."""

from __future__ import annotations

import math
import os
import tempfile
from pathlib import Path
from unittest import mock

from benchmarks import table
from benchmarks.cases import AGREEMENT, Models, our_result, python
from benchmarks.process import Run, run

_ROOT = Path(__file__).parents[1]
_COMMAND = "solve", "kanban", "-c", "K=4"
_FASTER = 2  # than the other checkout, in a first run


def first_runs(models: Models, repeat: int) -> None:
    """Time one process, and two ranks."""
    _compare(models, repeat, "A first run", [1, 2])


def crowded(models: Models, repeat: int) -> None:
    """Time many more ranks than cores."""
    _compare(models, repeat, f"Too many ranks, on {os.cpu_count()} processors", [32])


def _compare(models: Models, repeat: int, title: str, rank_counts: list[int]) -> None:
    checkouts = [_ROOT, *([models.against] if models.against else [])]
    beside = ["Other checkout", "Times as fast", "Target"] if models.against else []
    table.heading(f"{title}: `{' '.join(_COMMAND)}`", "Ranks", "Cache", "Seconds", *beside)
    for ranks in rank_counts:
        # The checkouts take turns, so that a change in the machine's speed meets both.
        rounds = [[_twice(models, each, ranks) for each in checkouts] for _ in range(repeat)]
        values = [our_result(one.output)["value"] for r in rounds for pair in r for one in pair]
        if not math.isclose(min(values), max(values), rel_tol=AGREEMENT):
            raise SystemExit(f"The values range from {min(values)} to {max(values)}.")
        for k, cache in enumerate(("empty", "filled")):
            ours, theirs = ([r[side][k].seconds for r in rounds] for side in (0, -1))
            cells = [str(ranks), cache, table.spread(ours)]
            if models.against:
                ratios = table.ratios(theirs, ours)
                target = table.verdict(ratios, _FASTER) if cache == "empty" else ""
                cells += [table.spread(theirs), table.spread(ratios), target]
            table.row(*cells)


def _twice(models: Models, checkout: Path, ranks: int) -> tuple[Run, Run]:
    command = python("wavefront", [*_COMMAND, "--json"], ranks)
    empty = tempfile.mkdtemp(dir=models.scratch)
    with mock.patch.dict(os.environ, WAVEFRONT_CACHE_DIR=empty, TMPDIR=empty):
        return run(command, folder=checkout), run(command, folder=checkout)
