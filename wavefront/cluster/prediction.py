"""The time of a sweep on a cluster: simulated, never measured."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wavefront.cluster.placement import Placement, Workload
from wavefront.cluster.profile import Profile
from wavefront.cluster.simulation import Costs, Timeline, simulate
from wavefront.parallel.mpi.job import BRANCHES
from wavefront.schedule.colouring import colours
from wavefront.schedule.plan import VALUE_BYTES, Pass
from wavefront.solvers.driver.iteration import OVERLAPPED
from wavefront.util.arrays import Ints

_FIGURES = 6  # doubles that a block reports in a sweep


@dataclass(frozen=True, eq=False)
class Prediction:
    """The simulated time of a sweep on a cluster, beside that on one rank."""

    direction: Pass
    sweeps: int  # in the simulated call
    timeline: Timeline
    seconds: float  # a sweep
    serial_seconds: float
    colour: Ints  # by block
    path_share: float  # of the work, in the longest chain of dependent blocks

    @property
    def speedup(self) -> float:
        return self.serial_seconds / self.seconds

    @property
    def shares(self) -> dict[str, float]:
        """How the working ranks spend their time, on average."""
        line, total = self.timeline, self.seconds * self.sweeps
        busy = {"computing": line.computing, "memory": line.stalled, "overhead": line.overhead}
        shares = {name: float(seconds.mean()) / total for name, seconds in busy.items()}
        return {**shares, "waiting": max(1 - sum(shares.values()), 0.0)}

    @property
    def link_share(self) -> float:
        """The part of the time for which the busiest link is in use."""
        return self.timeline.link_seconds / (self.seconds * self.sweeps)


def predict(
    placement: Placement,
    profile: Profile,
    directions: Sequence[Pass] = ("forward", "backward"),
    sweeps: int = OVERLAPPED,
) -> Prediction:
    """Predict the time of a sweep, in the slowest of these directions."""
    workload, ranks = placement.workload, placement.schedule.ranks
    costs = _costs_of(workload, profile)
    host = placement.host[:ranks]
    busy = (np.bincount(host)[host] - 1) / max(profile.hosts.cores - 1, 1)  # of the other cores
    slowdown = 1 + (profile.core.slowdown - 1) * busy[placement.schedule.owner]
    crowded = costs._replace(seconds=slowdown * costs.seconds)
    timelines = {
        kind: simulate(placement.plans(kind), crowded, host, profile, sweeps) for kind in directions
    }
    direction = max(timelines, key=lambda kind: timelines[kind].seconds)
    call = timelines[direction].seconds + _command_seconds(placement, profile, sweeps)
    serial = float(costs.seconds.sum()) + 1e-6 * profile.core.us_per_batch
    colour = colours(workload.graph, workload.distribution.colouring)
    path = float(workload.graph.longest_paths(colour, costs.seconds).max() / costs.seconds.sum())
    return Prediction(direction, sweeps, timelines[direction], call / sweeps, serial, colour, path)


def _costs_of(workload: Workload, profile: Profile) -> Costs:
    """Share out the serial time by the blocks' work.

    A task reads and writes its block, and reads as much of each block that it depends on, all from
    the host's memory: nothing is taken to be left in the processor's cache.
    """
    graph, (reader, read) = workload.graph, workload.graph.inflow
    total = 1e-9 * profile.core.ns_per_transition * max(int(workload.space.transitions), 1)
    others = np.bincount(reader, np.minimum(graph.size[reader], graph.size[read]), graph.blocks)
    nbytes = VALUE_BYTES * (2.0 * graph.size + np.minimum(others, graph.entries))
    least = 1e-9 * nbytes / profile.hosts.memory_gb_per_s
    return Costs(np.maximum(total * graph.work / graph.work.sum(), least), nbytes)


def _command_seconds(placement: Placement, profile: Profile, sweeps: int) -> float:
    """Estimate a call's way down the tree of ranks, and that of the blocks' figures back up."""
    ranks, core, network = placement.schedule.ranks, profile.core, profile.network
    if ranks == 1:
        return 0.0
    depth = np.ceil(np.log(ranks * (BRANCHES - 1) + 1) / np.log(BRANCHES)) - 1
    hop = core.us_per_batch + min(ranks - 1, BRANCHES) * core.us_per_message
    per_byte = 3 / core.copy_gb_per_s  # packed, unpacked and joined
    if network and placement.host[ranks - 1]:
        hop += network.latency_us
        per_byte += 8 / network.gbit_per_s
    nbytes = VALUE_BYTES * _FIGURES * sweeps * placement.workload.graph.blocks
    return float(2e-6 * depth * hop + 1e-9 * per_byte * nbytes)
