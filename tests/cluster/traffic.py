"""Under mpiexec: print each rank's predicted bytes, and those that it really hands to MPI."""

import json

import numpy as np
from mpi4py import MPI

from wavefront.api.source import Source
from wavefront.cluster.placement import Placement, Workload
from wavefront.cluster.prediction import predict
from wavefront.cluster.profile import load_profile
from wavefront.kernels.sweep.tasks import Sweep, System
from wavefront.matrix.field import row_sums
from wavefront.parallel.engine import Engine
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Distribution
from wavefront.symbolic.build import build


class Counting(MPI.Intracomm):
    sent = 0

    def Issend(self, message, target, tag):
        _, count, datatype = message
        self.sent += count * datatype.Get_size()
        return super().Issend(message, target, tag)


def sent(job):
    return job.channel.blocks.sent


def compare(space, cache_mb):
    workload = Workload(space, Distribution(transport="messages", cache_mb=cache_mb))
    placement = Placement(workload, np.zeros(job.size, np.int64))
    prediction = predict(placement, load_profile("workstation"), ["backward"], sweeps=3)
    with Engine(job, space.rates, workload.distribution) as engine:
        system = System(workload.operator, row_sums(space.rates))
        task = Sweep(system, engine.vector(1.0), backward=True)
        engine.sweep(task, 1)
        before = job.call(job.size, sent)
        engine.sweep(task, 3)
        real = np.subtract(job.call(job.size, sent), before)
    return prediction.timeline.bytes_sent.tolist(), real.tolist()


def report():
    space = build(Source("kanban").open({"K": 4}, None))
    print(json.dumps([compare(space, cache_mb) for cache_mb in (None, 0.1)]))


job = Job.of()
job.channel.blocks = Counting(job.channel.blocks)
job.lead(report)
