from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest

from wavefront.parallel.mpi.timing import Timing
from wavefront.schedule.graph import BlockGraph, Reads
from wavefront.schedule.plan import make_plans
from wavefront.schedule.schedule import Schedule

pytestmark = pytest.mark.mpi


class OneAPoll:
    """All messages have come, but each poll of the library takes in only one."""

    rank = 1

    def __init__(self):
        self.queue = deque()

    def Irecv(self, *arguments):
        self.queue.append(token := object())
        return SimpleNamespace(Test=lambda: token not in self.queue)

    def Iprobe(self, source):
        if self.queue:
            self.queue.popleft()


def test_a_rank_takes_in_as_many_messages_as_it_asks_for():
    from wavefront.parallel.mpi.exchange import BlockExchange

    inputs, size = 40, np.full(41, 10_000)
    graph = BlockGraph(size, 1.0 * size, Reads(np.arange(inputs), np.full(inputs, inputs)))
    schedule = Schedule(graph, 2, np.arange(41) // inputs, np.arange(41))
    plan = make_plans(schedule, graph.inflow, "forward", np.arange(2), np.arange(2))[1]
    address = np.zeros(41, np.int64)
    exchange = BlockExchange(OneAPoll(), plan, size, 0 * size, Timing())
    exchange.begin(np.zeros(0), address, np.zeros(plan.fetches.room), sweeps=1, warm=False)
    exchange.request(0)
    assert (len(plan.fetches), exchange.received(0, 1)) == (inputs, 1)
