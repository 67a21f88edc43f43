"""The models and properties that are timed, and each tool's command for them."""

from __future__ import annotations

import importlib.util
import json
import re
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from wavefront.models import BUNDLED

MARGIN = 1.5  # with --stop-peers, a peer may take this much more than the wanted ratio
AGREEMENT = 1e-3  # the peers stop on a small step, which can leave an error this large

_PROPERTIES = {
    "kanban": 'R{"throughput"}=? [ S ]',
    "fms": 'R{"productivity"}=? [ S ]',
    "polling": 'R{"waiting"}=? [ S ]',
    "reactions": 'R{"dimers"}=? [ S ]',
    "cluster": 'S=? [ "premium" ]',
    "tandem": 'R{"customers"}=? [ S ]',
}
_SUITE_CONSTANT = {"kanban": "t", "fms": "n", "cluster": "N", "tandem": "c"}


@dataclass(frozen=True)
class Case:
    """A model at one size, and the property that is timed."""

    name: str
    path: Path
    constants: str
    property: str

    def asking(self, text: str) -> Case:
        return replace(self, property=text)

    def wavefront(self, *options: str, ranks: int = 2) -> list[str]:
        constants = ["-c", self.constants] if self.constants else []
        arguments = ["solve", str(self.path), *constants, "-p", self.property, "--json", *options]
        return python("wavefront", arguments, ranks)

    def prism(self, options: str) -> list[str] | None:
        constants = ["-const", self.constants] if self.constants else []
        limits = ["-maxiters", "10000000", "-cuddmaxmem", "8g", "-javamaxmem", "4g"]
        arguments = [str(self.path), *constants, "-pf", self.property, *options.split(), *limits]
        return ["prism", *arguments] if shutil.which("prism") else None

    def storm(self, mode: str) -> list[str] | None:
        arguments = [str(self.path), self.constants, self.property, mode]
        return python("benchmarks.storm", arguments) if installed("stormpy") else None


@dataclass(frozen=True)
class Models:
    """The source of cases: the benchmark suite's folder, or else the bundled models."""

    suite: Path | None
    scratch: Path
    stop_peers: bool = False
    against: Path | None = None  # another checkout of Wavefront

    def case(self, family: str, size: int) -> Case | None:
        if self.suite and family == "polling":
            return Case(f"polling {size}", self.suite / f"poll{size}.sm", "", _PROPERTIES[family])
        if self.suite and family in _SUITE_CONSTANT:
            constants = f"{_SUITE_CONSTANT[family]}={size}"
            return Case(
                f"{family} {size}", self.suite / f"{family}.sm", constants, _PROPERTIES[family]
            )
        return self.bundled(family, size) if family not in ("cluster", "tandem") else None

    def bundled(self, family: str, size: int) -> Case:
        path = self.scratch / f"{family}{size}.sm"
        text = BUNDLED[family].text_for({"K": size})
        path.write_text(re.sub(r"const int K = \d+", f"const int K = {size}", text), "utf-8")
        return Case(f"{family} {size}", path, "", _PROPERTIES[family])


def python(module: str, arguments: Sequence[str], ranks: int = 1) -> list[str]:
    """Return the command that runs a module, under mpiexec for several ranks."""
    beside = Path(sys.executable).with_name("mpiexec")
    launcher = [str(beside) if beside.exists() else "mpiexec", "-n", str(ranks)]
    return [*(launcher if ranks > 1 else []), sys.executable, "-m", module, *arguments]


def installed(package: str) -> bool:
    """Tell whether a package can be imported."""
    return importlib.util.find_spec(package) is not None


def our_result(output: str) -> dict:
    """Return the first result in Wavefront's JSON report."""
    return json.loads(output)["results"][0]


def peer_value(output: str) -> float:
    """Return the value in PRISM's or Storm's output."""
    found = re.search(r"^Result: (\S+)", output, re.M)
    if not found:
        raise SystemExit(f"The peer gave no result:\n{output[-2000:]}")
    return float(found[1])
