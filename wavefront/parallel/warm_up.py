"""Compiling or loading the solver's kernels on another core, while rank 0 builds the chain.

Ranks do so as they wait for their first command. A lone process can start a second one for it.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from wavefront.parallel.mpi.launch import cores, launched_rank

_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as m; list(m.warm_up())"
_SPARE_MEMORY = 2**31  # bytes; with less, a second process could take what the solve needs


def warm_up() -> Iterator[None]:
    """Work on tiny chains, pausing between steps so that a command need not wait long."""
    with suppress(Exception):  # the real task meets the same fault, and reports it
        # Neighbours start at different ends, since only one can compile each kernel.
        for part in (_schedule, _sweep) if launched_rank() % 3 == 2 else (_sweep, _schedule):
            yield from part()


@contextmanager
def second_process() -> Iterator[None]:
    """Run `warm_up` in a child, from when this process first has to compile until the end.

    It is for the command line alone: in a library, `sys.executable` may be any program.
    """
    from wavefront.util import code_cache

    def start() -> None:
        import subprocess

        from wavefront.util.memory import available_memory

        if len(cores()) > 1 and available_memory() > _SPARE_MEMORY and code_cache.is_shared():
            with suppress(OSError):
                # With no stream of ours, it keeps no reader waiting if this process is killed.
                null = subprocess.DEVNULL
                command = [sys.executable, "-c", _PROGRAM, *map(os.fspath, sys.path)]
                child = subprocess.Popen(command, stdin=null, stdout=null, stderr=null)
                cleanup.callback(child.wait)
                cleanup.callback(child.kill)

    with ExitStack() as cleanup:
        if sys.executable and not getattr(sys, "frozen", False):
            code_cache.on_first_miss.append(start)
            cleanup.callback(code_cache.on_first_miss.remove, start)
        yield


def _sweep() -> Iterator[None]:
    import numpy as np

    from wavefront.kernels.operator import Operator
    from wavefront.kernels.sweep.tasks import Sweep, System
    from wavefront.matrix.field import row_sums
    from wavefront.matrix.layout import Layout
    from wavefront.matrix.tiled import Entries, TiledMatrix
    from wavefront.parallel.engine import Engine
    from wavefront.parallel.mpi.job import Job

    yield
    zero, both = np.zeros(1, np.int64), np.arange(2)
    whole = Entries(both, zero, zero, np.ones(1), zero)
    swap = Entries(2 * both, both, 1 - both, np.ones(2), zero[:0])
    rates = TiledMatrix(Layout(zero, both, zero, zero + 2), whole, whole, swap)
    exit_rates = row_sums(rates)
    yield
    system = System(Operator(rates), exit_rates)
    yield
    with Engine(Job.alone(), rates) as engine:
        x = engine.vector(exit_rates)
        yield
        engine.sweep(Sweep(system, x))
        yield
        x.sum()
        yield
        x.extremes()


def _schedule() -> Iterator[None]:
    import numpy as np

    from wavefront.schedule.graph import BlockGraph, Reads
    from wavefront.schedule.schedule import make_schedule

    yield
    both = np.arange(2)
    make_schedule(BlockGraph(both + 1, np.ones(2), Reads(both, 1 - both)), 2)
