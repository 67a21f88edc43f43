"""What stays in each rank's memory, when two that share none work on an explicit chain."""

import platform

import pytest

from tests.support.command import python

STATES = 400_000
SLACK = 16e6  # bytes: the vector, the exit rates, and pages that hold parts of both shares
SCRIPT = """
import json, re, sys, tracemalloc
import numpy as np
from scipy import sparse
from wavefront.explicit.space import from_scipy
from wavefront.formats import vectors
from wavefront.kernels.operator import Operator
from wavefront.kernels.sweep.tasks import Sweep, System
from wavefront.matrix.field import row_sums
from wavefront.parallel import workers
from wavefront.parallel.engine import Engine
from wavefront.parallel.mpi.job import Job
from wavefront.schedule import schedule
from wavefront.settings import Distribution
from wavefront.util import pages, spill

# The bounded buffers, scaled down with the chain.
schedule.RANK_WORK, workers.LARGE_ITEM, spill._LARGE = 1e-3, 2**14, 2**14
vectors._BATCH = vectors.ROWS = 2**10

def resident(job, trim=False):
    if trim:
        pages.trim_heap()
    with open("/proc/self/status") as status:
        return 1024 * int(re.search(r"VmRSS:\\s*(\\d+)", status.read())[1])

def trace(job):
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop() if peak else tracemalloc.start()
    return peak

def chain(states):
    steps = 1, -1, 31, -97, 700, -450, 1300, -1100
    rates = [np.random.default_rng(k).random(states - abs(step)) for k, step in enumerate(steps)]
    return from_scipy(sparse.diags_array(rates, offsets=steps), initial=0)

def measure(states):
    before, space = job.call(2, resident, True), chain(states)
    with Engine(job, space.rates, Distribution(transport="messages")) as engine:
        x = engine.vector(1.0)
        system = System(Operator(space.rates.transposed()), row_sums(space.rates))
        engine.sweep(Sweep(system, x), 2)
        kept = np.subtract(job.call(2, resident), before).tolist()
        job.call(2, trace)
        vectors.export_vectors(space, [vectors.Series(x)], sys.argv[2], engine.by_block)
        return {"matrix": system.operator.nbytes, "kept": kept, "export": job.call(2, trace)}

def main():
    measure(80_000)  # loads the code; a smaller chain would not be rearranged
    print(json.dumps(measure(int(sys.argv[1]))))

job = Job.of()
job.lead(main)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it reads /proc, and trims the heap")
def test_a_rank_keeps_its_share_of_the_matrix_and_exports_without_the_whole_vector(tmp_path):
    outcome = python("-c", SCRIPT, STATES, tmp_path / "x.npy", ranks=2)

    assert outcome.status == 0, outcome.err
    assert max(outcome.report["kept"]) < outcome.report["matrix"] / 2 + SLACK
    assert max(outcome.report["export"]) < 8 * STATES / 4
