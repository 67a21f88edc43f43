"""The command `solve`, at one value of each constant."""

from __future__ import annotations

import argparse
import time

from wavefront.api.likeliest import likeliest
from wavefront.api.questions import Questions
from wavefront.api.session import Session
from wavefront.api.source import Source
from wavefront.api.study import Point, Study
from wavefront.cli import report
from wavefront.cli.constants import read_constants
from wavefront.cli.destinations import check_outputs
from wavefront.cli.inputs import initial_lines, source_of, title_of
from wavefront.cli.options import chosen
from wavefront.cli.plots import Curve, History, draw_convergence
from wavefront.cli.progress import ProgressLine
from wavefront.cli.resuming import run_resumable
from wavefront.errors import NotConvergedError
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Distribution, Settings
from wavefront.solvers.driver.monitor import Monitor, Progress
from wavefront.util.units import counted, duration


def run(arguments: argparse.Namespace, job: Job, progress: ProgressLine) -> None:
    derivatives = chosen(Settings, arguments).derivatives
    blocks = chosen(Distribution, arguments).blocks
    questions = Questions(arguments.properties, arguments.props)
    source, constants = source_of(arguments), read_constants(arguments.constants)
    study = Study(source, questions, constants, blocks, derivatives)
    check_outputs(arguments)

    def action() -> None:
        if study.varied:
            from wavefront.cli.commands.study import run_study

            run_study(arguments, job, progress, study)
        else:
            _run_once(arguments, job, progress, study)

    run_resumable(action, arguments, job, study)


def _run_once(
    arguments: argparse.Namespace, job: Job, progress: ProgressLine, study: Study
) -> None:
    start = time.perf_counter()
    settings, distribution = chosen(Settings, arguments), chosen(Distribution, arguments)
    (point,) = study.points
    origin = study.prepare(point)
    check_outputs(arguments, origin.scope)
    if point.unsupported and not point.properties:
        report.raise_together(report.failures(point))
    history = History()

    def monitor(seen: Progress) -> None:
        progress(seen)
        if arguments.plot:
            history(seen)

    with Session(job, origin, distribution) as session:
        session.seconds["build"] += time.perf_counter() - start
        point.size = session.size(settings)
        progress.heading = f"Solving {report.heading(title_of(arguments), point.size)}"
        _answer(session, point, settings, monitor, vector=bool(arguments.export))
        if arguments.export and job.checkpointer:
            job.checkpointer.require_restored()
        progress.clear()
        _print(arguments, study.source, session, point, settings)
        found = report.failures(point)
        # The results are out, and one file's failure does not lose the next.
        if arguments.export:
            with report.collecting(found):
                _export_vector(session, arguments.export, settings)
        if arguments.export_chain:
            with report.collecting(found):
                session.export_chain(arguments.export_chain)
        if arguments.plot:
            with report.collecting(found):
                curves = _labelled(history.curves, point)
                draw_convergence(arguments.plot, title_of(arguments), curves, settings)
    report.raise_together(found)


def _answer(
    session: Session, point: Point, settings: Settings, monitor: Monitor, vector: bool
) -> None:
    if point.properties:
        point.results = session.check(point.properties, settings, monitor, vector)
    else:
        point.properties, point.results = likeliest(session, settings, monitor)
    if vector:  # all solving comes before any printing, which a resumed job would repeat
        session.stationary(settings, monitor)


def _print(
    arguments: argparse.Namespace,
    source: Source,
    session: Session,
    point: Point,
    settings: Settings,
) -> None:
    assert point.size is not None
    ranks, seconds = session.job.size, session.seconds
    if arguments.json:
        shown: str | dict[str, object] = {
            "ranks": ranks,
            **report.point_json(point),
            "seconds": seconds,
        }
    elif arguments.csv:
        shown = report.results_csv([point], (), settings.derivatives)
    else:
        lines = [
            report.heading(title_of(arguments), point.size),
            *initial_lines(source, point.size),
            "",
        ]
        lines += [report.results_table(point, settings.derivatives), "", *report.notes(point)]
        built, solved = duration(seconds["build"]), duration(seconds["solve"])
        lines.append(f"Built in {built}, solved in {solved} on {counted(ranks, 'rank')}.")
        shown = "\n".join(lines)
    report.publish(shown, arguments, session.job)


def _labelled(curves: list[Curve], point: Point) -> list[Curve]:
    """Tell several solves apart: by the property that took as many sweeps, or else by number."""
    for number, curve in enumerate(curves if len(curves) > 1 else (), 1):
        answered = zip(point.properties, point.results, strict=True)
        names = (report.label(asked) for asked, each in answered if each.sweeps == curve.sweeps)
        curve.label = f"{next(names, f'solve {number}')}: {curve.label}"
    return curves


def _export_vector(session: Session, path: str, settings: Settings) -> None:
    if not session.stationary(settings).estimate.converged:
        raise NotConvergedError(f"{path} was not written, since the vector did not converge")
    session.export_vector(path, settings)
