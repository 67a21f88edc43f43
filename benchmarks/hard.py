"""Time stiff and slowly mixing chains, with no flags, beside other solvers on the same files."""

from __future__ import annotations

import argparse
import json
import math
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from benchmarks import table
from benchmarks.cases import AGREEMENT, MARGIN, Case, our_result, peer_value
from benchmarks.perturbation import perturbed
from benchmarks.process import Run, run

_ROOT = Path(__file__).parents[1]
_RIGHT = 1e-5  # our relative error; the default tolerance is a tenth of it
_FASTER_THAN_CHECKOUT, _FASTER_THAN_TOOLS = 3, 10
_TIME = '\nrewards "benchmark_time" true : 1; endrewards\n'


@dataclass(frozen=True)
class Peer:
    """Another solver, with its command for one case."""

    name: str
    command: list[str] | None  # None if it is not installed
    target: float  # how many times as fast we mean to be
    checkout: Path | None = None  # if it is another Wavefront


def main() -> None:
    """Print a row for each case and peer."""
    options = _options()
    entries = json.loads(options.cases.read_text("utf-8"))
    entries = [entry for entry in entries if entry["group"] in options.groups]
    entries = [entry for entry in entries if entry["model"].startswith(tuple(options.models))]
    if not entries:
        raise SystemExit(f"{options.cases} has no case of those groups and models.")
    title = f", every rate changed by up to {options.perturb:g}%" if options.perturb else ""
    figures = "Sweeps", "Seconds", "Memory"
    ours, theirs = ("States", "Value", *figures), ("Peer", "Value", *figures)
    ratios = "Times as fast", "Target", "Times the memory"
    table.heading(f"Hard chains{title}", "Model", *ours, *theirs, *ratios)
    with tempfile.TemporaryDirectory() as scratch:
        for entry in entries:
            _race(_case(entry, options, Path(scratch)), entry, options)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.hard", description=__doc__)
    add = parser.add_argument
    cases = Path(__file__).with_name("chains") / "cases.json"
    add("cases", nargs="?", type=Path, default=cases, help="a list of cases, beside their models")
    add("--groups", nargs="+", default=["hard"], help="the default is hard")
    add("--models", nargs="+", default=[""], help="only the files whose names begin so")
    add("--against", type=Path, metavar="FOLDER", help="another checkout of Wavefront")
    add("--prism", action="append", default=[], metavar="FLAGS", help="as in --prism='-s -gs'")
    add("--storm", action="append", default=[], choices=["fast", "sound"])
    add("--perturb", type=float, default=0, metavar="PERCENT", help="change every rate at random")
    add("--seed", type=int, default=0, help="of those changes")
    add("--ranks", type=int, default=2, help="of both checkouts")
    add("--repeat", type=int, default=1, help="our runs of each command")
    add("--limit", type=float, default=300, metavar="SECONDS", help="of any one run")
    add("--stop-peers", action="store_true", help="stop a peer once it is well past the target")
    options = parser.parse_args()
    if not options.cases.is_file():
        parser.error(f"there is no file {options.cases}")
    if options.against and not (options.against / "wavefront" / "__main__.py").is_file():
        parser.error(f"{options.against} is not a checkout of Wavefront")
    if not 0 <= options.perturb < 100:
        parser.error("--perturb must be at least 0 and below 100")
    if min(options.ranks, options.repeat, options.limit) <= 0:
        parser.error("--ranks, --repeat and --limit must be positive")
    return options


def _case(entry: dict, options: argparse.Namespace, scratch: Path) -> Case:
    """Copy the model, perturbed if that is wanted."""
    text = (options.cases.parent / entry["model"]).read_text("utf-8")
    path = scratch / Path(entry["model"]).name
    if options.perturb:
        text = perturbed(text, options.perturb / 100, options.seed)
    path.write_text(text, "utf-8")
    constants = ",".join(f"{name}={value}" for name, value in entry.get("constants", {}).items())
    return Case(f"{path.stem} {constants}".strip(), path, constants, entry["property"])


def _race(case: Case, entry: dict, options: argparse.Namespace) -> None:
    command = case.wavefront(ranks=options.ranks)
    runs = [_compiled(command, options.limit, _ROOT) for _ in range(options.repeat)]
    seconds, peak = [one.seconds for one in runs], max(one.peak for one in runs)
    result = our_result(runs[0].output) if runs[0].answered else {}
    reference = None if options.perturb else entry.get("value")
    verdict = _verdict(runs[0], result.get("value"), reference, _RIGHT)
    sweeps = str(result.get("sweeps", ""))
    if result.get("sweeps", 0) > entry.get("max_sweeps", math.inf):
        sweeps += f": **over {entry['max_sweeps']}**"
    name = f"{case.name}, `{case.property}`".replace("|", r"\|")
    states = f"{entry['states']:,}" if "states" in entry else ""
    ours = name, states, verdict, sweeps, table.spread(seconds), table.gigabytes(peak)
    solved = bool(result) and "**" not in verdict
    reference = result.get("value") if reference is None else reference

    peers = list(_peers(case, options))
    if not peers:
        table.row(*ours, *[""] * 8)
    for peer in peers:
        if peer.command is None:
            table.row(*ours, peer.name, "not installed", *[""] * 6)
            continue
        limit = options.limit
        if options.stop_peers and solved:
            limit = min(limit, MARGIN * peer.target * median(seconds))
        theirs, value, sweeps = _ask(peer, limit)
        verdict = _verdict(theirs, value, reference, AGREEMENT)
        more = "more than " * (theirs.output is None)
        beside = sweeps, more + table.spread([theirs.seconds]), table.gigabytes(theirs.peak)
        ratios = ["", "", ""]
        if solved and (more or "**" not in verdict):
            faster = [theirs.seconds / own for own in seconds]
            target = table.verdict(faster, peer.target)
            if more:  # a lower bound misses nothing
                target = target.replace("**missed**", "not shown")
            memory = table.spread([peak / theirs.peak]) if theirs.peak and not more else ""
            ratios = [more + table.spread(faster), target, memory]
        table.row(*ours, peer.name, verdict, *beside, *ratios)


def _peers(case: Case, options: argparse.Namespace) -> Iterator[Peer]:
    if folder := options.against:
        command = case.wavefront(ranks=options.ranks)
        yield Peer(
            f"Wavefront in `{folder.resolve().name}`", command, _FASTER_THAN_CHECKOUT, folder
        )
    case = _portable(case)
    for flags in options.prism:
        yield Peer(f"PRISM `{flags}`", case.prism(flags), _FASTER_THAN_TOOLS)
    for mode in options.storm:
        yield Peer(f"Storm `{mode}`", case.storm(mode), _FASTER_THAN_TOOLS)


def _portable(case: Case) -> Case:
    """Do without what PRISM lacks: T, defaults that give way, and constants named as operators."""
    text, constants, asked = case.path.read_text("utf-8"), case.constants, case.property
    if asked.startswith("T"):
        text, asked = text + _TIME, 'R{"benchmark_time"}' + asked[1:]
    for name in re.findall(r"(\w+)=", constants):
        text = re.sub(rf"(\bconst\s+(?:\w+\s+)?{name})\s*=[^;]*", r"\1", text)
    for name in re.findall(r"\b([ACEFGIPRSUWX])=", constants):
        text, constants = (re.sub(rf"\b{name}\b", f"{name}_", each) for each in (text, constants))
    (path := case.path.with_stem(f"portable_{case.path.stem}")).write_text(text, "utf-8")
    return Case(case.name, path, constants, asked)


def _ask(peer: Peer, limit: float) -> tuple[Run, float | None, str]:
    """Run a peer; return its value too, and its sweeps if it is a Wavefront."""
    assert peer.command
    if peer.checkout:
        found = _compiled(peer.command, limit, peer.checkout)
        result = our_result(found.output) if found.answered else {}
        return found, result.get("value"), str(result.get("sweeps", ""))
    found = run(peer.command, limit, may_fail=True)
    answered = found.answered and "\nResult: " in f"\n{found.output}"
    return found, peer_value(found.output) if answered else None, ""


def _compiled(command: list[str], limit: float, checkout: Path) -> Run:
    """Run a checkout's Wavefront, and again for as long as it has to compile."""
    for _ in range(4):
        found = run(command, limit, checkout, may_fail=True)
        if "Compiling for this processor" not in found.errors:
            break
    return found


def _verdict(found: Run, value: float | None, reference: float | None, tolerance: float) -> str:
    if found.output is None:
        return "**stopped**"
    if value is None:
        said = (found.errors.strip() or found.output.strip()).rpartition("\n")[2]
        return f"**failed**, status {found.status}: {said[:100].replace('|', ' ')}"
    wrong = reference is not None and not math.isclose(float(value), reference, rel_tol=tolerance)
    return f"{float(value):.7g}" + (f": **not {reference:.7g}**" if wrong else "")


if __name__ == "__main__":
    main()
