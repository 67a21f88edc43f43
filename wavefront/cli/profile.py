"""The command `profile`."""

from __future__ import annotations

import argparse
import dataclasses
import logging

from wavefront.api.session import Session
from wavefront.api.source import Source
from wavefront.cli.constants import read_single_constants
from wavefront.cli.output import write_output
from wavefront.cli.progress import ProgressLine
from wavefront.cluster.measuring import measure
from wavefront.formats.atomic import check_writable, replacing
from wavefront.parallel.team import Team
from wavefront.settings import Distribution

_MODEL, _CONSTANTS = "kanban", {"K": "6"}  # its vector, of 90 MB, outgrows a processor's cache


def run(arguments: argparse.Namespace, team: Team, progress: ProgressLine) -> None:
    if arguments.file is not None:
        check_writable(arguments.file)
    constants = read_single_constants(arguments.constants)
    if arguments.model is None:
        constants = _CONSTANTS | constants
    origin = Source(arguments.model or _MODEL).open(constants, None)
    logging.getLogger("wavefront").info("Measuring. Keep the machine otherwise idle.")
    profile = measure(team, Session(team, origin, Distribution()).space)
    swept = " ".join([arguments.model or _MODEL, *map("=".join, constants.items())])
    description = f"{profile.description}, sweeping {swept}".encode(errors="replace").decode()
    text = dataclasses.replace(profile, description=description).to_toml()
    if arguments.file is None:
        write_output(text.rstrip("\n"))
    else:
        with replacing(arguments.file) as draft:
            draft.write_text(text, encoding="utf-8")
