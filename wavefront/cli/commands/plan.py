"""The command `plan`."""

from __future__ import annotations

import argparse
import dataclasses
import logging
from functools import partial
from typing import Any

from wavefront.api.session import Session
from wavefront.api.size import Size
from wavefront.api.study import value_of
from wavefront.checking.check import require_numeric_constant
from wavefront.cli import report
from wavefront.cli.commands import batch
from wavefront.cli.commands.plan_pilot import run_pilot, stand_in
from wavefront.cli.constants import read_constants
from wavefront.cli.destinations import check_outputs
from wavefront.cli.inputs import study_of, title_of
from wavefront.cluster.calls import Pilot, Stopwatch
from wavefront.cluster.placement import Placement, Workload, assign_hosts, fewest_hosts
from wavefront.cluster.prediction import Prediction, predict, predict_job
from wavefront.cluster.profile import Profile, load_profile
from wavefront.display.output import write_json, write_output
from wavefront.display.progress import ProgressLine
from wavefront.display.text import table
from wavefront.errors import InputError, TooLargeError, WavefrontError
from wavefront.measures.bounds.krylov import proof_vectors
from wavefront.parallel.mpi.job import Job
from wavefront.schedule.plan import Pass
from wavefront.settings import Settings
from wavefront.solvers.solve import vectors_needed
from wavefront.util.units import counted, duration, format_bytes

_SKETCHED_STATES = 100_000  # at least, in the cut that is planned for an infinite model
_WORTH_A_REPORT = 100e9  # bytes of a vector; up to here, a plan tells how many more hosts it takes


def run(arguments: argparse.Namespace, job: Job, progress: ProgressLine) -> None:
    """Predict a solve's memory and speed on a cluster, and write its plot and its batch job."""
    profile = load_profile(arguments.cluster)
    usual = profile.hosts.count if profile.hosts.count > 1 else profile.hosts.cores
    ranks = (arguments.hosts or usual) if arguments.ranks is None else arguments.ranks
    host = assign_hosts(ranks, arguments.hosts, profile)
    check_outputs(arguments)
    batch.check(arguments, profile)
    # A fault in a property shows now, and not after hours in a queue.
    study = study_of(arguments, _largest_point(arguments))
    settings, distribution = study.settings, study.distribution
    (point,) = study.points
    origin = study.prepare(point)
    session = Session(job, origin, distribution, admit=partial(_admit, profile))
    if point.unsupported:
        raise InputError(point.unsupported[0].reason)

    with session.sketched(_SKETCHED_STATES), (building := Stopwatch()).running():
        space = session.arranged(settings)
    if not point.properties and (settings.certify or settings.derivatives):
        raise InputError("bounds and derivatives need a property; give one with -p")
    for name in settings.derivatives:
        require_numeric_constant(space.scope, name)
        space.rate_derivative(name)
    vectors = vectors_needed(space.layout.states, settings)
    if settings.certify:
        vectors = max(vectors, proof_vectors(space.layout.states))
    progress.show("scheduling the blocks")
    placement, pilot = Placement(Workload(space, distribution, vectors), host), None
    if placement.schedule.ranks > 1 and settings.method != "direct":  # else one rank does it all
        progress.show("solving a smaller size")
        pilot = stand_in(study) if session.box else run_pilot(study, origin, space.layout.states)
    progress.show("simulating")
    prediction = predict(placement, profile, _directions(settings, pilot))
    facts = _facts(placement, prediction, profile)
    size = session.size() if session.box else Size.of(space)
    facts |= _job_facts(placement, profile, pilot, building.seconds)
    progress.clear()
    if arguments.json:
        write_json({**dataclasses.asdict(size), **facts})
    else:
        write_output(_text(arguments, size, facts, profile))

    found: list[WavefrontError] = []
    if arguments.plot:
        from wavefront.cli.commands.plan_plot import draw_plan

        title = f"{title_of(arguments)}, {counted(ranks, 'rank')} on {arguments.cluster}"
        with report.collecting(found):
            draw_plan(arguments.plot, title, placement, prediction)
    if not facts["fits"]:
        needs, has = format_bytes(placement.host_bytes), format_bytes(profile.hosts.memory_bytes)
        advice = f"The fewest hosts that hold the solve: {_fewest(facts, profile)}"
        found.append(TooLargeError(f"a host needs {needs} of memory, but has {has}. {advice}"))
    elif arguments.script:
        with report.collecting(found):
            batch.write(arguments, point.properties, placement, prediction, profile, size)
    report.raise_together(found)


def _admit(profile: Profile, states: int) -> None:
    """It is the cluster that must hold the vector, not the machine that plans."""
    total = profile.hosts.memory_bytes * profile.hosts.count
    if 8 * states > max(total, _WORTH_A_REPORT):
        raise TooLargeError(
            f"a vector of {states:,} states needs {format_bytes(8 * states)} of memory, but the "
            f"profile's hosts have {format_bytes(total)} in all"
        )


def _largest_point(arguments: argparse.Namespace) -> dict[str, str]:
    """A study is planned with the greatest value of each range, which usually needs the most."""
    constants = {}
    for name, value in read_constants(arguments.constants).items():
        if isinstance(value, list):
            if arguments.export:
                raise InputError(f"an export is of one chain, but {name} has a range of values")
            value = max(value, key=value_of)
            logging.getLogger("wavefront").info(f"Planning the study at {name}={value}.")
        constants[name] = value
    return constants


def _directions(settings: Settings, pilot: Pilot | None) -> tuple[Pass, ...]:
    if settings.order != "auto":
        return ("backward",) if settings.order == "backward" else ("forward",)
    both: tuple[Pass, ...] = "forward", "backward"
    if pilot is None or pilot.borrowed:  # only trial sweeps tell which it takes
        return both
    return (max(both, key=lambda kind: sum(c.passes for c in pilot.calls if c.kind == kind)),)


def _facts(placement: Placement, prediction: Prediction, profile: Profile) -> dict[str, Any]:
    timeline, workload = prediction.timeline, placement.workload
    fullest = int(placement.rank_bytes.argmax())
    return {
        **dataclasses.asdict(Size.of(workload.space)),
        "ranks": len(placement.host),
        "working_ranks": placement.schedule.ranks,
        "hosts": int(placement.host.max()) + 1,
        "colours": int(prediction.colour.max()) + 1,
        "critical_path": min(prediction.path_share, 1.0),
        "imbalance": timeline.computing.max() / timeline.computing.mean(),
        "vectors": workload.vectors,
        "bytes_per_rank": placement.rank_bytes[fullest],
        "bytes_by_purpose": {name: each[fullest] for name, each in placement.memory.items()},
        "bytes_per_host": placement.host_bytes,
        "fits": placement.host_bytes <= profile.hosts.memory_bytes,
        "fewest_hosts": fewest_hosts(workload, profile),
        "bytes_sent_per_sweep": (timeline.bytes_sent // prediction.sweeps).tolist(),
        "messages_per_sweep": (timeline.messages // prediction.sweeps).tolist(),
        "predicted_speedup": prediction.speedup,
        "simulated": {
            "direction": prediction.direction,
            "overlapped_sweeps": prediction.sweeps,
            "sweep_seconds": prediction.seconds,
            "serial_sweep_seconds": prediction.serial_seconds,
            "shares": prediction.shares,
            "busiest_link": prediction.link_share,
        },
    }


def _job_facts(
    placement: Placement, profile: Profile, pilot: Pilot | None, build_seconds: float
) -> dict[str, Any]:
    if pilot is None:
        return {"predicted_job_speedup": 1.0, "simulated_job": None}
    whole = predict_job(placement, profile, pilot, build_seconds)
    counts = {"states": pilot.states, "calls": len(pilot.calls), "sweeps": pilot.passes}
    return {
        "predicted_job_speedup": whole.speedup,
        "simulated_job": {
            "pilot": {"name": pilot.name, **counts, "finished": pilot.finished},
            "seconds": whole.seconds,
            "serial_seconds": whole.serial_seconds,
            "seconds_by_purpose": whole.parts,
        },
    }


def _job_rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    if (whole := facts["simulated_job"]) is None:
        return [("speed-up", "1.0, since the first rank does all the work")]
    pilot, parts = whole["pilot"], whole["seconds_by_purpose"]
    extent = f"{'' if pilot['finished'] else 'the first '}{counted(pilot['sweeps'], 'sweep')}"
    shares = (f"{name} {seconds / whole['seconds']:.0%}" for name, seconds in parts.items())
    return [
        ("calls of", f"a real solve of {pilot['name']}: {pilot['states']:,} states, {extent}"),
        ("the job", _seconds(whole["seconds"])),
        ("on one rank", _seconds(whole["serial_seconds"])),
        ("speed-up", f"{facts['predicted_job_speedup']:.1f}"),
        ("its time", ", ".join(shares)),
    ]


def _text(
    arguments: argparse.Namespace, size: Size, facts: dict[str, Any], profile: Profile
) -> str:
    simulated, sent = facts["simulated"], facts["bytes_sent_per_sweep"]
    ranks = f"{facts['ranks']:,} on {counted(facts['hosts'], 'host')}"
    if facts["working_ranks"] < facts["ranks"]:
        ranks += f"; the chain has work for only {facts['working_ranks']:,}"
    purposes = (f"{name} {format_bytes(n)}" for name, n in facts["bytes_by_purpose"].items() if n)
    traffic = "none"
    if any(sent):
        messages = counted(max(facts["messages_per_sweep"]), "message")
        most, total = format_bytes(max(sent)), format_bytes(sum(sent))
        traffic = f"at most {most} and {messages} a sweep; {total} from all"
    shares = ", ".join(f"{name} {share:.0%}" for name, share in simulated["shares"].items())
    path, room = facts["critical_path"], format_bytes(profile.hosts.memory_bytes)
    sections = {
        "": [
            ("model", title_of(arguments)),
            *report.cut_rows(size),
            ("size", f"{counted(facts['states'], 'state')}, {facts['transitions']:,} transitions"),
            ("cluster", ": ".join(filter(None, (arguments.cluster, profile.description)))),
            ("ranks", ranks),
        ],
        "Counted from the schedule:": [
            ("blocks", f"{facts['blocks']:,} in {counted(facts['colours'], 'colour')}"),
            ("critical path", f"{path:.2%} of a sweep's work, a parallelism of {1 / path:.1f}"),
            ("imbalance", f"the busiest rank has {facts['imbalance']:.2f} times the mean work"),
            ("a rank sends", traffic),
        ],
        f"Estimated memory, for a long-run solve with {counted(facts['vectors'], 'vector')}:": [
            ("fullest rank", f"{format_bytes(facts['bytes_per_rank'])}: {', '.join(purposes)}"),
            ("fullest host", f"{format_bytes(facts['bytes_per_host'])} of {room}"),
            ("fewest hosts", _fewest(facts, profile)),
        ],
        f"Simulated, not measured ({simulated['overlapped_sweeps']} overlapping sweeps, "
        f"{simulated['direction']}):": [
            ("a sweep", _seconds(simulated["sweep_seconds"])),
            ("on one rank", _seconds(simulated["serial_sweep_seconds"])),
            ("speed-up", f"{facts['predicted_speedup']:.1f}"),
            ("a rank's time", shares),
            ("busiest link", f"in use {simulated['busiest_link']:.0%} of the time"),
        ],
        "Simulated, not measured (the whole job):": _job_rows(facts),
    }
    rows = iter(table([row for rows in sections.values() for row in rows]).split("\n"))
    parts = ("\n".join([heading, *(next(rows) for _ in own)]) for heading, own in sections.items())
    return "\n\n".join(parts).lstrip("\n")


def _fewest(facts: dict[str, Any], profile: Profile) -> str:
    if (hosts := facts["fewest_hosts"]) is None:
        return "none found: each host needs more memory"
    beyond = f", but the cluster has {profile.hosts.count:,}" if hosts > profile.hosts.count else ""
    return f"{hosts:,}, with one rank on each{beyond}"


def _seconds(seconds: float) -> str:
    if seconds >= 999.5:
        return duration(seconds)
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"
