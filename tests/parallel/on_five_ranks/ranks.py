"""For tests that run on every rank: actions on the first few, whose outcome all ranks get."""

from functools import cache

from mpi4py import MPI

from wavefront.parallel.mpi.job import Job
from wavefront.parallel.mpi.waiting import SHARED_CORE

WORLD = MPI.COMM_WORLD


@cache
def job_of(ranks):
    comm = WORLD.Split(0 if WORLD.rank < ranks else MPI.UNDEFINED)
    return Job.of(comm) if comm else None


def lead(ranks, action, hosts=None):
    """Run an action on the first ranks, taking them to be on these hosts. Tell all the outcome."""
    job, outcome = job_of(ranks), None
    if job:
        real, job.host_numbers = job.host_numbers, hosts or job.host_numbers
        try:
            outcome = job.lead(action, job)
        except BaseException as error:
            outcome = error
        job.host_numbers = real
    SHARED_CORE.until(WORLD.Ibarrier().Test)
    outcomes = WORLD.allgather(outcome)[:ranks]
    assert len({type(each) for each in outcomes}) == 1
    if isinstance(outcomes[0], BaseException):
        raise outcomes[0]
    return outcomes[-1]
