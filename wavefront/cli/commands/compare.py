"""The command `compare`: one property by each method."""

from __future__ import annotations

import argparse
import dataclasses
import textwrap
import time
import tracemalloc
from dataclasses import dataclass
from typing import Any, get_args

from numba.core.event import install_timer

from wavefront.api.session import Session
from wavefront.api.size import Size
from wavefront.api.study import Study, label
from wavefront.checking.result import Result, shown_error, shown_value
from wavefront.cli import report
from wavefront.cli.constants import read_single_constants
from wavefront.cli.destinations import check_outputs
from wavefront.cli.inputs import initial_lines, study_of, title_of
from wavefront.display.output import write_json, write_output
from wavefront.display.plots import Curve, History, draw_convergence
from wavefront.display.progress import ProgressLine
from wavefront.display.text import table
from wavefront.errors import InputError, NotConvergedError, TooLargeError, WavefrontError
from wavefront.language.queries import Filter, Property, is_timed
from wavefront.measures.transient.squaring import MOST_STATES
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Method, Settings, TimedMethod
from wavefront.util.units import duration, format_bytes

_WIDTH = 100


@dataclass
class Trial:
    """One method's solve of the property. One that refuses has a `failure` and no result."""

    method: Method
    history: History
    result: Result | None = None
    failure: WavefrontError | None = None
    seconds: float = 0.0
    memory_bytes: int = 0


def run(arguments: argparse.Namespace, job: Job, progress: ProgressLine) -> None:
    """Solve by each method in turn, and print their values, sweeps, times and memory."""
    study = study_of(arguments, read_single_constants(arguments.constants))
    (point,) = study.points
    origin = study.prepare(point)
    report.raise_together(point.failures())
    if not point.properties:
        raise InputError("compare needs a property (-p), since there is no label or reward")
    if study.asked and len(point.properties) > 1:
        raise InputError(f"compare takes one property (-p), not {len(point.properties)}")
    check_outputs(arguments)

    asked = point.properties[0]
    with Session(job, origin, study.distribution) as session:
        size = Size.of(session.whole("compare"))
        methods = arguments.methods or _methods(asked, size, origin.scope.discrete)
        trials = [Trial(method, History(progress)) for method in dict.fromkeys(methods)]
        for trial in trials:
            progress.subject = trial.method
            try:
                _measure(trial, session, asked, _settings_for(trial.method, study.settings))
            except (InputError, TooLargeError) as failure:
                trial.failure = failure.detached()
            except KeyboardInterrupt:  # a slow method should not cost the user the others
                progress.clear()
                _print(arguments, job, study, size, trials[: trials.index(trial)])
                raise
            session.close()  # no method profits from another's solve
    progress.clear()
    if all(trial.failure for trial in trials):
        report.raise_together([trial.failure for trial in trials if trial.failure])

    _print(arguments, job, study, size, trials)
    if arguments.plot:
        title = f"{title_of(arguments)}: {label(asked)}"
        draw_convergence(arguments.plot, title, _curves(trials), study.settings)
    if not any(trial.result is not None and trial.result.converged for trial in trials):
        raise NotConvergedError("no method converged; try a larger --max-sweeps or --tol")


def _methods(asked: Property, size: Size, discrete: bool) -> list[Method]:
    """Return the methods that differ on this property."""
    if discrete or not _has_time(asked):
        return [method for method in get_args(Method) if method not in get_args(TimedMethod)]
    small: list[Method] = ["direct"] if size.states <= MOST_STATES else []
    return ["auto", *get_args(TimedMethod), *small]


def _has_time(asked: Property) -> bool:
    return any(
        _has_time(query.operand) if isinstance(query, Filter) else is_timed(query)
        for query in asked.queries
    )


def _print(
    arguments: argparse.Namespace, job: Job, study: Study, size: Size, trials: list[Trial]
) -> None:
    asked = study.points[0].properties[0]
    if arguments.json:
        rows = [_json(trial, asked) for trial in trials]
        write_json({"ranks": job.size, **dataclasses.asdict(size), "results": rows})
    elif trials:
        lines = [report.heading(title_of(arguments), size), *initial_lines(study.source, size)]
        write_output("\n".join([*lines, label(asked), "", _table(trials)]))


def _settings_for(method: Method, settings: Settings) -> Settings:
    """Give --omega and --bgs-variable only to the method that each is meant for."""
    omega = settings.omega if method == "sor" else None
    variable = settings.bgs_variable if method == "bgs" else None
    return dataclasses.replace(settings, method=method, omega=omega, bgs_variable=variable)


def _measure(trial: Trial, session: Session, asked: Property, settings: Settings) -> None:
    engine = session.analysis(settings).engine
    # The time for compiling or loading code is left out, or the first method would pay for it.
    compiling: list[float] = []
    start = time.perf_counter()
    with install_timer("numba:compiler_lock", compiling.append):
        (trial.result,) = session.check([asked], settings, trial.history)
    trial.seconds = time.perf_counter() - start - sum(compiling)
    trial.memory_bytes = 8 * engine.layout.states * engine.peak_vectors
    if trial.result.method == "direct":
        # Its factors are no vectors. Tracing slows Python down, so it gets a run of its own.
        session.close()
        session.analysis(settings)
        tracemalloc.start()
        try:
            session.check([asked], settings)
            trial.memory_bytes = max(trial.memory_bytes, tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()


def _json(trial: Trial, asked: Property) -> dict[str, Any]:
    if trial.result is None:
        refusal: dict[str, Any] = {"value": None, "converged": False, "evidence": "unchecked"}
        refusal["error"] = str(trial.failure)
        return {"property": asked.text, "method": trial.method, **refusal}
    return {
        **report.result_json(asked, trial.result),
        "method": trial.method,
        "seconds": trial.seconds,
        "memory_bytes": trial.memory_bytes,
    }


def _table(trials: list[Trial]) -> str:
    rows, notes = [["method", "value", "evidence", "rel. error", "sweeps", "time", "memory"]], []
    for trial in trials:
        if (result := trial.result) is None:
            rows.append([trial.method, "refused", "", "", "", "", ""])
            notes.append(f"{trial.method}: {trial.failure}")
            continue
        cost = f"{result.sweeps:,}", duration(trial.seconds), format_bytes(trial.memory_bytes)
        answer = shown_value(result), result.evidence, shown_error(result)
        rows.append([trial.method, *answer, *cost])
        note = result.note.removeprefix(f"{trial.method}, ")
        if result.method != trial.method and result.method not in note:
            note = f"by {result.method}; {note}".removesuffix("; ")
        if note not in ("", trial.method):
            notes.append(f"{trial.method}: {note}")
    wrapped = (textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in notes)
    return "\n".join([table(rows, right={4, 5, 6}), "", *wrapped]).rstrip()


def _curves(trials: list[Trial]) -> list[Curve]:
    """Join each method's solves into one curve."""
    curves = []
    for trial in trials:
        curve = Curve(trial.method)
        for part in trial.history.curves:
            before = curve.x[-1] if curve.x else 0
            curve.x += [before + sweeps for sweeps in part.x]
            curve.y += part.y
        if curve.x:
            curves.append(curve)
    return curves
