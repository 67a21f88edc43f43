"""From the options that several commands share to what they stand for."""

from __future__ import annotations

import argparse

from wavefront.api.session import Session, Size
from wavefront.api.source import Source
from wavefront.cli.constants import read_constants, read_single_constants
from wavefront.cli.options import chosen
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Distribution


def source_of(arguments: argparse.Namespace) -> Source:
    return Source(
        arguments.model,
        arguments.initial,
        arguments.transposed,
        arguments.rewards,
        arguments.mean_times,
    )


def open_session(arguments: argparse.Namespace, job: Job) -> Session:
    """Open the model for a command that takes no properties. `.space` then builds its states."""
    distribution = chosen(Distribution, arguments)
    constants = read_single_constants(arguments.constants)
    origin = source_of(arguments).open(constants, distribution.blocks)
    return Session(job, origin, distribution, for_solving=False)


def initial_lines(source: Source, size: Size | None) -> list[str]:
    """Show an explicit chain's initial state, which may be a guess. A model states its own."""
    return [f"Initial state: {size.initial}"] if size and source.text is None else []


def title_of(arguments: argparse.Namespace) -> str:
    """Name the model with the constants that were given one value."""
    constants = read_constants(arguments.constants)
    fixed = [f"{name}={value}" for name, value in constants.items() if isinstance(value, str)]
    return f"{arguments.model} ({', '.join(fixed)})" if fixed else str(arguments.model)
