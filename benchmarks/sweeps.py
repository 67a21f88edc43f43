"""Time single sweeps: ``python -m benchmarks.sweeps MODEL CONSTANTS TRANSPORT ROUNDS [pyamg]``.

Prints JSON with the seconds of a sweep in each round. PyAMG, if asked for, takes turns with us on
the same matrix, and must arrive at the same vector.
"""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable

import numpy as np

from wavefront.api.source import Source
from wavefront.kernels.operator import Operator
from wavefront.kernels.sweep.tasks import Sweep, System
from wavefront.language.model import Model
from wavefront.matrix.expansion import expanded
from wavefront.matrix.field import row_sums
from wavefront.matrix.space import StateSpace
from wavefront.parallel.engine import Engine
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Distribution
from wavefront.symbolic.build import build

_SWEEPS = 4  # a round


def state_space(path: str, constants: str) -> StateSpace:
    """Build a model at constants such as "a=1,b=2", or read an explicit chain."""
    given = dict(item.split("=") for item in constants.split(",") if item)
    origin = Source(path).open(given, None)
    return build(origin) if isinstance(origin, Model) else origin


def measure(job: Job, path: str, constants: str, transport: str, rounds: int, peer: bool) -> dict:
    """Return the seconds of a sweep in each round, ours and perhaps PyAMG's."""
    space = state_space(path, constants)
    engine = Engine(job, space.rates, Distribution(transport=transport))
    system = System(Operator(space.rates.transposed()), row_sums(space.rates))
    x = engine.vector(1.0)
    tools: dict[str, Callable[[], object]] = {
        "ours": lambda: engine.sweep(Sweep(system, x), _SWEEPS)
    }
    if peer:
        from pyamg.relaxation.relaxation import gauss_seidel
        from scipy.sparse import csr_matrix, diags_array

        diagonal = diags_array(system.diagonal.to_numpy(), format="csr")
        matrix = csr_matrix(expanded(space.rates.transposed()) - diagonal)
        y, zero = np.ones(matrix.shape[0]), np.zeros(matrix.shape[0])
        tools["pyamg"] = lambda: gauss_seidel(matrix, y, zero, iterations=_SWEEPS)

    seconds: dict[str, list[float]] = {name: [] for name in tools}
    for _ in range(rounds + 1):
        for name, tool in tools.items():
            start = time.perf_counter()
            tool()
            seconds[name].append((time.perf_counter() - start) / _SWEEPS)
    if peer:
        np.testing.assert_allclose(x.to_numpy(), y, rtol=1e-9)
    counts = {"states": space.layout.states, "transitions": space.transitions}
    checksum = x.sum().hex()
    engine.close()
    return {**counts, "checksum": checksum, **{name: times[1:] for name, times in seconds.items()}}


def main(path: str, constants: str, transport: str, rounds: str, peer: str = "") -> None:
    """Measure on all ranks, and print on the first."""
    job = Job.of(None)
    report = job.lead(lambda: measure(job, path, constants, transport, int(rounds), bool(peer)))
    if job.rank == 0:
        print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
