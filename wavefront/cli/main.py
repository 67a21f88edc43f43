"""The entry point: one message and one exit status, whatever the number of ranks."""

from __future__ import annotations

import argparse
import gc
import io
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from typing import TYPE_CHECKING, NoReturn

from wavefront.cli.options import parse
from wavefront.display.output import write_error, write_output
from wavefront.errors import TooLargeError, WavefrontError
from wavefront.parallel.mpi.launch import is_one_of_several, launched_rank, limit_threads
from wavefront.parallel.mpi.signals import STOPS, dying_of_ctrl_c
from wavefront.parallel.warm_up import second_process, warm_up
from wavefront.util.bytecode import keep_bytecode

if TYPE_CHECKING:
    from wavefront.parallel.mpi.job import Job

INTERRUPTED = 130  # the shells' status for Ctrl-C


def run() -> NoReturn:
    """Run the program `wavefront`, and exit with its status."""
    limit_threads()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Imports make many objects and no garbage; collecting among them costs 0.1 s.
    gc.set_threshold(100_000, 20, 20)
    keep_bytecode()
    # Ranks die of Ctrl-C until `Job.lead`.
    with dying_of_ctrl_c() if is_one_of_several() else second_process():
        status = main(sys.argv[1:])
    gc.freeze()  # and so does the collection at exit
    sys.exit(status)


def main(words: Sequence[str]) -> int:
    """Carry out a command on all ranks, and return its exit status."""
    first, arguments = launched_rank() == 0, None
    try:
        arguments = _parsed(words, first)
        if arguments is None:
            return 0
        if not arguments.ranks_needed:
            return _carry_out(arguments, None) if first else 0
        with _all_ranks(arguments) as job:
            # The first rank reports while the others still serve, so none ends the job early.
            return job.lead(_carry_out, arguments, job)
    except (WavefrontError, KeyboardInterrupt) as failure:
        if first:
            return _report(failure)
        # A launcher may end the job at the first bad status, before the message is out. But a
        # rank that alone cannot start must end it, or the others would wait for ever.
        if arguments is None:
            return 0
        time.sleep(0.5)
        return getattr(failure, "exit_status", INTERRUPTED)


def _parsed(words: Sequence[str], first: bool) -> argparse.Namespace | None:
    """Return the arguments, or None after --help or --version."""
    with redirect_stdout(io.StringIO()) as printed:
        try:
            return parse(words)
        except SystemExit:
            pass
    if first:
        write_output(printed.getvalue().rstrip("\n"))
    return None


@contextmanager
def _all_ranks(arguments: argparse.Namespace) -> Iterator[Job]:
    from wavefront.parallel.mpi.job import Job

    job = Job.of(chores=warm_up())
    # A batch system's warning may come before there is anything to save.
    with job.signals.watching(*(STOPS if getattr(arguments, "checkpoint", None) else ())):
        yield job


def _carry_out(arguments: argparse.Namespace, job: Job | None) -> int:
    """Run the command. Only the first rank imports it, so that ranks without work cost little."""
    module = f"wavefront.cli.commands.{arguments.module}"
    try:
        if job is None:
            import_module(module).run(arguments)
        else:
            from wavefront.display.progress import showing_progress

            with showing_progress(job, arguments.quiet) as progress:
                import_module(module).run(arguments, job, progress)
    except WavefrontError as failure:
        return _report(failure)
    except MemoryError as failure:
        return _report(TooLargeError(f"out of memory. {failure}".strip()))
    return 0


def _report(failure: WavefrontError | KeyboardInterrupt) -> int:
    if isinstance(failure, KeyboardInterrupt):
        write_error("wavefront: interrupted\n")
        return INTERRUPTED
    write_error(f"wavefront: {failure}\n")
    return failure.exit_status
