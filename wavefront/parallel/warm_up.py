"""Loading the kernels on a rank that waits for rank 0's first command."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress


def warm_up() -> Iterator[None]:
    """Sweep a chain of two states, pausing between steps so that a command need not wait long.

    With a cold cache, this compiles the solver while rank 0 compiles the builder.
    """
    with suppress(Exception):  # the real task meets the same fault, and reports it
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
