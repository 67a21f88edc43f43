"""From the options that several commands share to what they stand for."""

from __future__ import annotations

import argparse
import os

from wavefront.api.session import Session
from wavefront.api.source import Source
from wavefront.cli.constants import read_constants, read_single_constants
from wavefront.cli.options import chosen
from wavefront.cli.plots import check_plot_path
from wavefront.errors import InputError, Place
from wavefront.parallel.team import Team
from wavefront.settings import Distribution


def source_of(arguments: argparse.Namespace) -> Source:
    return Source(arguments.model, arguments.initial, arguments.transposed, arguments.rewards)


def open_session(arguments: argparse.Namespace, team: Team) -> Session:
    """Open the model for a command that takes no properties. `.space` then builds its states."""
    distribution = chosen(Distribution, arguments)
    constants = read_single_constants(arguments.constants)
    origin = source_of(arguments).open(constants, distribution.blocks)
    return Session(team, origin, distribution, for_solving=False)


def check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse now a file that could not be written after the solve, or that is an input."""
    if vars(arguments).get("csv") and arguments.json:
        raise InputError("--json and --csv both take standard output; choose one")
    vector, chain, plot = (vars(arguments).get(name) for name in ("export", "export_chain", "plot"))
    inputs = [arguments.model, *arguments.rewards, *vars(arguments).get("props", ())]
    for path in filter(None, (vector, chain, plot)):
        if os.path.exists(path) and os.path.realpath(path) in map(os.path.realpath, inputs):
            raise InputError("this file is an input, and would be lost", Place(path))
    if vector is not None:
        from wavefront.formats.vectors import check_vector_path

        check_vector_path(vector)
    if chain is not None:
        from wavefront.formats.export import check_chain_path

        check_chain_path(chain)
    if plot is not None:
        check_plot_path(plot)


def title_of(arguments: argparse.Namespace) -> str:
    """Name the model with the constants that were given one value."""
    constants = read_constants(arguments.constants)
    fixed = [f"{name}={value}" for name, value in constants.items() if isinstance(value, str)]
    return f"{arguments.model} ({', '.join(fixed)})" if fixed else str(arguments.model)
