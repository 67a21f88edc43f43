"""Run the chains of the Quantitative Verification Benchmark Set beside Storm, and print a table.

Each instance is one command on one core, with no flags. Times and the limit are in CPU seconds.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import resource
import signal
import subprocess
import sys
from collections import Counter
from dataclasses import asdict, dataclass, field
from importlib.util import find_spec
from pathlib import Path

from benchmarks import table
from benchmarks.qvbs_instances import Instance, Interval, families

TOOLS = ("wavefront", "storm")

_PUBLISHED = 1e-5  # the relative difference allowed from a published value
_UNSOUND = 1e-3  # and from Storm's, whose default solvers stop on a small step
_SLOW = 10  # seconds of Storm's, beyond which start-up does not decide
_VERDICTS = ("right", "unconfirmed", "refused", "out of time", "wrong")


@dataclass(frozen=True)
class Outcome:
    """What a tool made of an instance. `seconds` is None if it ran out of time."""

    seconds: float | None = None
    values: dict[str, float] = field(default_factory=dict)
    said: str = ""  # the end of its errors

    def answers(self, instance: Instance) -> bool:
        return self.values.keys() >= instance.asked.keys()


class Runs:
    """The tools' outcomes. Those in the log are not run again."""

    def __init__(self, limit: int, gigabytes: float, log: Path | None) -> None:
        self.limit, self._bytes, self._log = limit, int(gigabytes * 1e9), log
        lines = log.read_text().splitlines() if log and log.exists() else []
        self._known = {tuple(key): Outcome(**outcome) for key, outcome in map(json.loads, lines)}

    def of_family(self, tool: str, instances: list[Instance]) -> list[Outcome]:
        """Once properties have taken too long, they count as out of time on larger instances."""
        outcomes, late = [], []
        for instance in instances:
            hopeless = any(asked <= instance.asked.keys() for asked in late)
            outcomes.append(Outcome() if hopeless else self._outcome(tool, instance))
            if outcomes[-1].seconds is None:
                late.append(instance.asked.keys())
        return outcomes

    def _outcome(self, tool: str, instance: Instance) -> Outcome:
        if (key := (tool, instance.name, self.limit)) not in self._known:
            self._known[key] = outcome = self._run(tool, instance)
            print(tool, instance.name, outcome, file=sys.stderr)
            if self._log:
                with self._log.open("a") as log:
                    print(json.dumps([key, asdict(outcome)]), file=log)
        return self._known[key]

    def _run(self, tool: str, instance: Instance) -> Outcome:
        def confine() -> None:
            resource.setrlimit(resource.RLIMIT_CPU, (self.limit, self.limit))
            resource.setrlimit(resource.RLIMIT_AS, (self._bytes, self._bytes))

        before = _childrens_seconds()
        process = subprocess.run(
            [sys.executable, "-m", *_arguments(tool, instance)],
            capture_output=True,
            text=True,
            env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            preexec_fn=confine,
        )
        if process.returncode == -signal.SIGKILL:
            return Outcome()
        said = " ".join(process.stderr.splitlines()[-1:])[-300:] if process.returncode else ""
        return Outcome(_childrens_seconds() - before, _values(process.stdout), said)


def verdict(instance: Instance, ours: Outcome, storms: Outcome) -> str:
    """Judge our values by the published ones, or where there is none by Storm's."""
    confirmed = []
    for name, value in ours.values.items():
        if published := instance.asked[name]:
            if not _within(value, published, _PUBLISHED):
                return "wrong"
        else:
            theirs = storms.values.get(name, math.nan)
            confirmed.append(_within(value, (theirs, theirs), _UNSOUND))
    if not ours.answers(instance):
        return "out of time" if ours.seconds is None else "refused"
    return "right" if all(confirmed) else "unconfirmed"


def main() -> None:
    """Run the folder that the command line names."""
    parser = argparse.ArgumentParser("python -m benchmarks.qvbs", description=__doc__)
    parser.add_argument("folder", type=Path, help="the set's benchmarks/, or a folder in it")
    parser.add_argument("--limit", type=int, default=30, help="CPU seconds for each command")
    parser.add_argument("--gigabytes", type=float, default=12, help="memory for each command")
    parser.add_argument("--log", type=Path, help="keep the runs in this file, and go on from it")
    parser.add_argument("--only", choices=TOOLS, help="only add this tool's runs to the log")
    options = parser.parse_args()
    if not (found := families(options.folder)):
        parser.error(f"{options.folder} has no index.json of a CTMC or a DTMC")
    if options.only != "wavefront" and not find_spec("stormpy"):
        parser.error("Storm is missing: pip install -e '.[bench]'")
    runs = Runs(options.limit, options.gigabytes, options.log)
    if options.only:
        for instances in found.values():
            runs.of_family(options.only, instances)
        return
    largest = "States", "Seconds", "Storm's"  # of the largest instance that both answer
    counts = (each.capitalize() for each in _VERDICTS)
    table.heading("The benchmark set", "Family", *counts, "Storm answers", *largest, "Quicker")
    remarks = [remark for name, own in found.items() for remark in _family(name, own, runs)]
    print("", *remarks, sep="\n")
    sys.exit(any(remark.startswith("wrong") for remark in remarks))


def _family(name: str, instances: list[Instance], runs: Runs) -> list[str]:
    """Print a family's row. Return a remark on each instance that needs a look."""
    rows = list(zip(instances, *(runs.of_family(tool, instances) for tool in TOOLS), strict=True))
    verdicts, remarks = Counter[str](), []
    largest, slow, quicker = ["", "", ""], 0, 0
    for instance, ours, storms in rows:
        verdicts[found := verdict(instance, ours, storms)] += 1
        if found in ("wrong", "refused") or (found == "unconfirmed" and storms.values):
            remarks.append(f"{found}: {instance.name}: {ours.said or ours.values}, {storms.values}")
        if verdict(instance, storms, storms) == "wrong":
            remarks.append(f"Storm is off: {instance.name}: {storms.values}, {instance.asked}")
        mine = (ours.seconds or math.inf) if ours.answers(instance) else math.inf
        theirs = (storms.seconds or math.inf) if storms.answers(instance) else math.inf
        if max(mine, theirs) < math.inf:
            largest = [f"{instance.states:,.0f}", table.spread([mine]), table.spread([theirs])]
        if theirs > _SLOW and min(mine, theirs) < math.inf:
            slow, quicker = slow + 1, quicker + (mine < theirs)
            if mine >= theirs:
                remarks.append(f"slower: {instance.name}: {mine:.1f} s against {theirs:.1f} s")
    answered = sum(storms.answers(instance) for instance, _, storms in rows)
    counts = (str(verdicts[each] or "") for each in _VERDICTS)
    table.row(name, *counts, str(answered), *largest, f"{quicker} of {slow}" if slow else "")
    return remarks


def _arguments(tool: str, instance: Instance) -> list[str]:
    if tool == "storm":
        return ["benchmarks.storm_jani", str(instance.path), instance.constants, *instance.asked]
    options = [word for name in instance.asked for word in ("-p", f'"{name}"')]
    options += ["-c", instance.constants] if instance.constants else []
    return ["wavefront", "solve", str(instance.path), "--json", *options]


def _values(output: str) -> dict[str, float]:
    """Read the converged values of the report that ends the output."""
    start = ("\n" + output).rfind("\n{")
    results = json.loads(output[start:])["results"] if start >= 0 else []
    answered = (each for each in results if each.get("converged", True))
    return {each["name"]: float(each["value"]) for each in answered if each["value"] is not None}


def _within(value: float, interval: Interval, tolerance: float) -> bool:
    return interval[0] * (1 - tolerance) <= value <= interval[1] * (1 + tolerance)


def _childrens_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


if __name__ == "__main__":
    main()
