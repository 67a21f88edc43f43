"""Run the benchmarks, one at a time, and print their tables. Keep the machine otherwise idle."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

from benchmarks import commands, kernel, prediction, size, start
from benchmarks.cases import Models

PARTS = {
    "sweep": kernel.one_rank,
    "ranks": kernel.two_ranks,
    "load": kernel.loading,
    "large": commands.large,
    "unstructured": commands.unstructured,
    "scaling": commands.scaling,
    "small": commands.small,
    "start": start.first_runs,
    "crowd": start.crowded,
    "proofs": commands.proofs,
    "prediction": prediction.two_ranks,
    "job": prediction.whole_jobs,
    "curve": prediction.curve,
    "memory": size.memory,
    "size": size.largest,
}


def main() -> None:
    """Run the parts that the command line names."""
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        help=f"of {', '.join(PARTS)}; the default is all but size, which needs 10 GB",
    )
    parser.add_argument(
        "--suite",
        type=Path,
        help="the folder with the PRISM Benchmark Suite's CTMC files; else the bundled models",
    )
    parser.add_argument("--repeat", type=int, default=3, help="our runs of each command")
    parser.add_argument(
        "--stop-peers", action="store_true", help="stop a peer once it is well past the target"
    )
    parser.add_argument(
        "--against", type=Path, metavar="FOLDER", help="another checkout, for start, crowd and size"
    )
    options = parser.parse_args()
    if options.against and not (options.against / "wavefront" / "__main__.py").is_file():
        parser.error(f"{options.against} is not a checkout of Wavefront")
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as scratch:
        models = Models(options.suite, Path(scratch), options.stop_peers, options.against)
        for part in options.parts or [part for part in PARTS if part != "size"]:
            PARTS[part](models, options.repeat)


if __name__ == "__main__":
    main()
