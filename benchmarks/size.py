"""The largest models of Zhang, Parker and Kwiatkowska, and the memory that they take.

No reference values exist for them, so each is checked by two measures that must be equal.
"""

from __future__ import annotations

import json
import math
from pathlib import Path

from benchmarks import table
from benchmarks.cases import Models, python
from benchmarks.process import run

_LARGEST = (("kanban", 10), ("fms", 13), ("polling", 22))
_PUBLISHED = {  # Table 1: states, transitions and the matrix in MB
    "kanban": (1_005_927_208, 12_032_229_352, 195),
    "fms": (216_427_680, 2_136_215_172, 1005),
    "polling": (138_412_032, 1_637_875_712, 307),
}
_EQUAL = {
    "kanban": ("throughput", "output"),
    "fms": ("throughput_m1", "shipped_m1"),
    "polling": ("waiting", "waiting_last"),
}


def memory(models: Models, repeat: int) -> None:
    """Build the largest models, and measure a smaller solve's memory."""
    columns = "States", "Transitions", "Seconds", "Matrix", "The paper's matrix"
    table.heading("Building the largest models", "Model", *columns)
    for family, size in _LARGEST:
        done = run(python("wavefront", ["info", family, "-c", f"K={size}", "--json"]))
        report, (*counts, theirs) = json.loads(done.output), _PUBLISHED[family]
        if [report["states"], report["transitions"]] != counts:
            raise SystemExit(f"The counts of {family} {size} are not the paper's: {report}")
        sizes = f"{report['matrix_bytes'] / 1e6:.1f} MB", f"{theirs} MB"
        table.row(f"{family} {size}", *(f"{n:,}" for n in counts), f"{done.seconds:.1f}", *sizes)
    _heading("Memory")
    _solve("kanban", 7, beyond=0.4e9)


def largest(models: Models, repeat: int) -> None:
    """Solve the largest models, and the last of them also by another checkout."""
    _heading("Solving the largest models")
    for family, size in reversed(_LARGEST):
        beyond = 10e9 - 8 * _PUBLISHED[family][0] if family == "kanban" else 1.5e9
        ours = _solve(family, size, beyond)
    if models.against:
        theirs = _solve(family, size, beyond, models.against)
        print(f"\nThe last row is the other checkout's; ours is {theirs / ours:.2f} times as fast.")


def _heading(title: str) -> None:
    columns = "States", "Seconds", "Sweeps", "Memory", "Target in GB", "Two equal measures"
    table.heading(title, "Model", *columns)


def _solve(family: str, size: int, beyond: float, checkout: Path | None = None) -> float:
    """Solve on two ranks, where the target is 8 bytes a state and `beyond` bytes more.

    Return the seconds.
    """
    properties = [word for name in _EQUAL[family] for word in ("-p", f'R{{"{name}"}}=? [ S ]')]
    command = python("wavefront", ["solve", family, "-c", f"K={size}", *properties, "--json"], 2)
    done = run(command, folder=checkout)
    report = json.loads(done.output)
    a, b = (result["value"] for result in report["results"])
    if not math.isclose(a, b, rel_tol=2e-6):
        raise SystemExit(f"In {family} {size}, {a} and {b} should be equal.")
    allowed = round((8 * report["states"] + beyond) / 1e9, 2)
    table.row(
        f"{family} {size}",
        f"{report['states']:,}",
        f"{done.seconds:.0f}",
        str(report["results"][0]["sweeps"]),
        table.gigabytes(done.peak),
        table.verdict([done.peak / 1e9], most=allowed),
        f"{a:.8f}, {b:.8f}",
    )
    return done.seconds
