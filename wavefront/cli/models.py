"""The command `models`."""

from __future__ import annotations

import argparse

from wavefront.cli.display import table
from wavefront.cli.output import write_output
from wavefront.errors import InputError
from wavefront.models import BUNDLED


def run(arguments: argparse.Namespace) -> None:
    if arguments.name is None:
        write_output(_listing())
    elif arguments.name in BUNDLED:
        write_output(BUNDLED[arguments.name].text.rstrip("\n"))
    else:
        raise InputError(f"no bundled model '{arguments.name}'; there are {', '.join(BUNDLED)}")


def _listing() -> str:
    rows = []
    for name, model in BUNDLED.items():
        defaults = ", ".join(f"{constant}={value}" for constant, value in model.constants.items())
        rows += [(name, model.description), ("", f"constants: {defaults or 'none'}")]
    hint = "'wavefront solve NAME -c K=3' solves one; 'wavefront models NAME' prints its text."
    return f"{table(rows)}\n\n{hint}"
