"""For tests that run on every rank: jobs on the first few, whose outcome all ranks get."""

from functools import cache

from mpi4py import MPI

from wavefront.parallel.mpi.job import Team
from wavefront.parallel.mpi.waiting import SHARED_CORE

WORLD = MPI.COMM_WORLD


@cache
def team_of(ranks):
    comm = WORLD.Split(0 if WORLD.rank < ranks else MPI.UNDEFINED)
    return Team.of(comm) if comm else None


def lead(ranks, job, hosts=None):
    """Run a job on the first ranks, taking them to be on these hosts. Tell all the outcome."""
    team, outcome = team_of(ranks), None
    if team:
        real, team.host_numbers = team.host_numbers, hosts or team.host_numbers
        try:
            outcome = team.lead(lambda: job(team))
        except BaseException as error:
            outcome = error
        team.host_numbers = real
    SHARED_CORE.until(WORLD.Ibarrier().Test)
    outcomes = WORLD.allgather(outcome)[:ranks]
    assert len({type(each) for each in outcomes}) == 1
    if isinstance(outcomes[0], BaseException):
        raise outcomes[0]
    return outcomes[-1]
