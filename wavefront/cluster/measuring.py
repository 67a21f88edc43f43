"""Measuring the machine that the ranks run on, for its profile."""

from __future__ import annotations

import os
import shutil
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from statistics import median

import numpy as np

from wavefront.cluster.profile import Core, Hosts, Jobs, Network, Profile
from wavefront.matrix.field import row_sums
from wavefront.matrix.operator import Operator
from wavefront.matrix.space import StateSpace
from wavefront.matrix.sweep import Sweep, System
from wavefront.memory import available_memory
from wavefront.parallel.engine import Engine
from wavefront.parallel.team import Team

_SPELL = 0.3  # seconds for which a thing is repeated
_STREAMED = 2**30  # bytes a host, far more than its processors' caches
_BLOCK = 2**18  # bytes in a message of the usual length
_LONG = 2**22
_ECHOES = 50
_AROUND_BATCH = 6e-6  # seconds for finding the ready tasks and the due messages


def measure(team: Team, space: StateSpace) -> Profile:
    """Call it within `Team.lead`. Only ranks on several hosts can measure a network."""
    homes = team.host_numbers
    near = [rank for rank, home in enumerate(homes) if home == homes[0]]
    far = [rank for rank, home in enumerate(homes) if home != homes[0]]
    surveys = team.call(team.size, _stream, near)
    cores = set().union(*(cores for cores, _ in surveys))
    memory = min(team.call(team.size, _memory))
    bandwidth = sum(rate for _, rate in surveys)
    hosts = Hosts(len(set(homes)), len(cores), _short(memory / 1e9), _short(bandwidth / 1e9))

    sweep, batch = _sweep_seconds(space)
    core = {
        "ns_per_transition": 1e9 * sweep / max(space.transitions, 1),
        "us_per_batch": 1e6 * batch,
    }
    if team.size > 1:
        core["us_per_message"] = 1e6 * _message_seconds(team)
    if near[1:]:
        core["copy_gb_per_s"] = 1e-9 * _BLOCK / team.call(team.size, _echo, near[1], _BLOCK)[0]
    network = None
    if far:
        latency, long = (team.call(team.size, _echo, far[0], n)[0] for n in (8, _LONG))
        rdma = any(Path("/sys/class/infiniband").glob("*"))
        network = Network(_short(1e6 * latency), _short(8e-9 * _LONG / long), rdma)
    scheduler = "slurm" if shutil.which("sbatch") else "pbs" if shutil.which("qsub") else "none"
    core = {key: _short(value) for key, value in core.items()}
    return Profile(hosts, Core(**core), network, Jobs(scheduler), f"measured on {team.hosts[0]}")


def _short(value: float) -> float:
    return float(f"{min(max(value, 1e-3), 1e6):.3g}")


def _timed(action: Callable[[], object]) -> float:
    """Return the median seconds of an action, after a first run to warm up."""
    action()
    seconds: list[float] = []
    end = time.perf_counter() + _SPELL
    while len(seconds) < 5 or (time.perf_counter() < end and len(seconds) < 1000):
        start = time.perf_counter()
        action()
        seconds.append(time.perf_counter() - start)
    return median(seconds)


def _sweep_seconds(space: StateSpace) -> tuple[float, float]:
    """Time a sweep on one core, and the start of a batch."""
    system = System(Operator(space.rates.transposed()), row_sums(space.rates))
    with Engine(Team.alone(), space.rates) as engine:
        task = Sweep(system, engine.vector(1.0))
        blocks = engine.schedule.sequence
        figures = np.zeros((len(blocks), task.sums + task.maxima))
        batch = _timed(lambda: task.run(blocks[:0], figures[:0]))
        return _timed(lambda: task.run(blocks, figures)), batch + _AROUND_BATCH


def _memory(team: Team) -> int:
    return available_memory()


def _stream(team: Team, ranks: list[int]) -> tuple[set[str], float]:
    """Let these ranks' cores all scale arrays at once. Return our cores, and bytes a second."""
    if team.rank not in ranks:
        return set(), 0.0
    cores = _cores()
    threads = max(len(cores) // len(ranks), 1)
    nbytes = min(_STREAMED, available_memory() // 4) // (threads * len(ranks))
    arrays = [np.ones(nbytes // 8) for _ in range(threads)]
    if len(ranks) > 1:
        team.channel.meet(team.channel.subset(tuple(ranks)))

    def rate(values: np.ndarray) -> float:
        return 2 * values.nbytes / _timed(lambda: np.negative(values, out=values))

    with ThreadPoolExecutor(threads) as pool:
        return cores, sum(pool.map(rate, arrays))


def _cores() -> set[str]:
    """Name the cores that this process may use. The threads of one core count once."""
    every = range(os.cpu_count() or 1)
    cores = set()
    for cpu in os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else every:
        name = str(cpu)
        with suppress(OSError):
            name = Path(f"/sys/devices/system/cpu/cpu{cpu}/topology/core_cpus_list").read_text()
        cores.add(name)
    return cores


def _message_seconds(team: Team) -> float:
    """Time a short message to this rank. Its second end stands for a long one's handshake."""
    comm, rank = team.channel.blocks, team.rank
    incoming, outgoing = ([np.zeros(1), "d"] for _ in range(2))

    def exchange() -> None:
        received, sent = comm.Irecv(incoming, rank), comm.Issend(outgoing, rank)
        received.Wait()
        sent.Wait()

    return _timed(exchange)


def _echo(team: Team, partner: int, nbytes: int) -> float:
    """Time a message between rank 0 and its partner, one way. Each comes from other memory."""
    if team.rank not in (0, partner):
        return 0.0
    comm, seconds = team.channel.blocks, []
    buffers = np.ones((min(_ECHOES, 2**26 // nbytes), 2, nbytes), np.uint8)
    for echo in range(_ECHOES):
        outgoing, incoming = buffers[echo % len(buffers)]
        start = time.perf_counter()
        if team.rank:
            comm.Recv(incoming, 0)
            comm.Send(outgoing, 0)
        else:
            comm.Send(outgoing, partner)
            comm.Recv(incoming, partner)
        seconds.append((time.perf_counter() - start) / 2)
    return median(seconds)
