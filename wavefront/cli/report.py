"""Results as a table, as JSON and as CSV."""

from __future__ import annotations

import argparse
import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from wavefront.api.size import CutSize, Size
from wavefront.api.study import Point, label, several, value_of
from wavefront.checking.result import Result, shown_derivative, shown_error, shown_value
from wavefront.display.output import write_error, write_json, write_output
from wavefront.display.text import interval, table
from wavefront.errors import InputError, NotConvergedError, TooLargeError, WavefrontError
from wavefront.formats.text.cells import csv_line
from wavefront.language.queries import Property
from wavefront.parallel.mpi.job import Job
from wavefront.util.units import counted

Shown = str | dict[str, object]  # text, or a report for JSON

_MOST_NOTES = 5


def publish(shown: Shown, arguments: argparse.Namespace, job: Job) -> None:
    """Print a solve's table, CSV or JSON, with the ranks' timing if that was asked for."""
    if arguments.timing:
        from wavefront.cli.timing import timing_json, timing_table

        if isinstance(shown, dict):
            shown = {**shown, "timing": timing_json(job)}
        elif arguments.csv:
            write_error(f"{timing_table(job)}\n")
        else:
            shown += f"\n\n{timing_table(job)}"
    if isinstance(shown, dict):
        write_json(shown)
    else:
        write_output(shown)


def heading(title: str, size: Size) -> str:
    """Return a report's first line: the model and its size."""
    return f"{title}: {counted(size.states, 'state')}, {counted(size.transitions, 'transition')}"


def cut_lines(size: Size) -> list[str]:
    """Say where an infinite model was cut."""
    return [f"Unbounded, so cut to {size.truncation}"] if isinstance(size, CutSize) else []


def cut_rows(size: Size) -> list[tuple[str, str]]:
    """Say, in a table of facts, that these are only the facts of a cut."""
    if not isinstance(size, CutSize):
        return []
    return [("unbounded", f"the figures are for {size.truncation}; a solve finds its own cut")]


def results_table(point: Point, derivatives: Sequence[str]) -> str:
    """Lay out a row for each property. Columns that would be empty are left out."""
    rows = [
        ["property", "value", "evidence", "rel. error", "proven bounds"]
        + [f"d/d {name}" for name in derivatives]
        + ["sweeps", "method"]
    ]
    for asked, result in zip(point.properties, point.results, strict=True):
        bounds = interval(*result.bounds) if result.bounds else ""
        rows.append(
            [label(asked), shown_value(result), result.evidence, shown_error(result), bounds]
            + [shown_derivative(result, name) for name in derivatives]
            + [f"{result.sweeps:,}", result.method]
        )
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return table(list(zip(*columns, strict=True)), right={len(columns) - 2})


def notes(point: Point) -> list[str]:
    """Say how the converged results were found, and which of them unless it is all."""
    found = point.by_note(converged=True)
    lines = [
        f"{'Note' if len(labels) == len(point.results) else several(labels)}: {note}"
        for note, labels in found.items()
        if note
    ]
    return lines[:_MOST_NOTES]


def result_json(asked: Property, result: Result) -> dict[str, Any]:
    """Return a result's entry in the JSON report."""
    return {
        "property": result.property,
        "name": asked.name,
        "value": result.value,
        **({"range": result.range} if result.range else {}),
        "converged": result.converged,
        "evidence": result.evidence,
        "error_estimate": result.error_estimate,
        "bounds": result.bounds,
        "derivatives": dict(result.derivatives),
        "method": result.method,
        "sweeps": result.sweeps,
        "note": result.note,
    }


def point_json(point: Point) -> dict[str, Any]:
    """Return the JSON report of one point: the chain's size and the results."""
    report: dict[str, Any] = dataclasses.asdict(point.size) if point.size else {}
    report["results"] = list(map(result_json, point.properties, point.results))
    if point.unsupported:
        report["unsupported"] = [
            {"property": each.text, "name": each.name, "reason": each.reason}
            for each in point.unsupported
        ]
    return report


def results_csv(points: Sequence[Point], varied: Sequence[str], derivatives: Sequence[str]) -> str:
    """Write a line for each point and property. What failed has no value."""
    header = [*varied, "property", "value", "converged", "error_estimate", "lower", "upper"]
    header += [*(f"d/d {name}" for name in derivatives), "method", "sweeps", "evidence"]
    lines = [csv_line(header)]
    asked_of_all = next((point.properties for point in points if point.results), [])
    blanks = [None] * (5 + len(derivatives))
    for point in points:
        at = [value_of(point.constants[name]) for name in varied]
        for asked in () if point.results else asked_of_all:
            lines.append(_csv_line([*at, label(asked), None, False, *blanks, "unchecked"]))
        for asked, result in zip(point.properties, point.results, strict=False):
            value: str | float | None = result.value if result.converged else None
            value = "[{!r}, {!r}]".format(*result.range) if result.range else value
            slopes = result.derivatives if result.converged else {}
            cells = [*at, label(asked), value, result.converged, result.error_estimate]
            cells += [*(result.bounds or (None, None)), *map(slopes.get, derivatives)]
            cells += [result.method, result.sweeps, result.evidence]
            lines.append(_csv_line(cells))
    return "".join(lines).removesuffix("\n")


def _csv_line(cells: Sequence[Any]) -> str:
    return csv_line(str(cell).lower() if isinstance(cell, bool) else cell for cell in cells)


@contextmanager
def collecting(found: list[WavefrontError]) -> Iterator[None]:
    """Add a step's failure to the list, so that the next step still runs."""
    try:
        yield
    except (InputError, NotConvergedError, TooLargeError) as failure:
        found.append(failure)


def raise_together(found: Sequence[WavefrontError]) -> None:
    """Raise one error with all the messages, if there are any, and with the first one's status."""
    if found:
        together = WavefrontError("\n".join(dict.fromkeys(map(str, found))))
        together.exit_status = found[0].exit_status
        raise together
