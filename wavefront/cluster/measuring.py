"""Measuring the machine that the ranks run on, for its profile."""

from __future__ import annotations

import logging
import os
import shutil
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from wavefront.cluster.profile import Core, Hosts, Jobs, Network, Profile
from wavefront.kernels.operator import Operator
from wavefront.kernels.sweep.tasks import Sweep, System
from wavefront.matrix.field import row_sums
from wavefront.matrix.space import StateSpace
from wavefront.parallel.engine import Engine
from wavefront.parallel.mpi.job import Job
from wavefront.util.arrays import Floats
from wavefront.util.memory import available_memory

_REPEAT_SECONDS = 0.3  # for which a measurement is repeated
_STREAMED = 2**30  # bytes a host, far more than its processors' caches
_FEW_STATES = 10**6
_SWEEPS, _CALLS = 2, 20  # in a call; at most, but many, since a shared core's speed drifts
_SHORT, _BLOCK, _LONG = 2**12, 2**18, 2**22  # bytes in a message; the second is the usual length
_BURSTS, _BURST = 16, 8  # messages
_ECHOES = 50
_AROUND_BATCH = 6e-6  # seconds for finding the ready tasks and the due messages

_log = logging.getLogger("wavefront")


def measure(job: Job, space: StateSpace) -> Profile:
    """Measure the machine's profile, within `Job.lead`. A network needs ranks on several hosts."""
    homes = job.host_numbers
    near = [rank for rank, home in enumerate(homes) if home == homes[0]]
    far = [rank for rank, home in enumerate(homes) if home != homes[0]]
    surveys = job.call(job.size, _stream, near)
    cores = set().union(*(cores for cores, _ in surveys))
    memory = min(job.call(job.size, _memory))
    bandwidth = sum(rate for _, rate in surveys)
    hosts = Hosts(len(set(homes)), len(cores), _rounded(memory / 1e9), _rounded(bandwidth / 1e9))

    crowded = len(near) > len(cores)
    if crowded:
        _log.warning(
            f"{len(near)} ranks share {len(cores)} cores, so messages will seem too slow. "
            "Start at most one rank on each core."
        )
    if space.layout.states < _FEW_STATES:
        _log.warning(
            f"With {space.layout.states:,} states, the model tells little of a core's speed on a "
            "large one. Choose a size of some millions."
        )

    system = System(Operator(space.rates.transposed()), row_sums(space.rates))
    jobs = [Job.alone(), *([job] if near[1:] and not crowded else [])]
    seconds = _sweep_seconds(jobs, space, system)
    lone, together = min(seconds), seconds[-1]
    core = {
        "ns_per_transition": 1e9 * lone / max(space.transitions, 1),
        "us_per_batch": 1e6 * _batch_seconds(space, system),
        "slowdown": together / lone,
    }
    if near[1:]:
        short, usual = (job.call(job.size, _exchange, near[1], n)[0] for n in (_SHORT, _BLOCK))
        core["us_per_message"] = 1e6 * short / 2
        core["copy_gb_per_s"] = 1e-9 * _BLOCK / max(usual - short, usual / 2)
    network = None
    if far:  # its messages, not the host's own, are those that a solve sends
        core["us_per_message"] = 1e6 * job.call(job.size, _exchange, far[0], _SHORT)[0] / 2
        latency, long = (job.call(job.size, _echo, far[0], n)[0] for n in (8, _LONG))
        rdma = any(Path("/sys/class/infiniband").glob("*"))
        network = Network(_rounded(1e6 * latency), _rounded(8e-9 * _LONG / long), rdma)
    scheduler = "slurm" if shutil.which("sbatch") else "pbs" if shutil.which("qsub") else "none"
    core = {key: _rounded(value) for key, value in core.items()}
    return Profile(hosts, Core(**core), network, Jobs(scheduler), f"measured on {job.hosts[0]}")


def _rounded(value: float) -> float:
    return float(f"{min(max(value, 1e-3), 1e6):.3g}")


def _timed(action: Callable[[], object]) -> float:
    """Return the median seconds of an action, after a first run to warm up."""
    action()
    seconds: list[float] = []
    end = time.perf_counter() + _REPEAT_SECONDS
    while len(seconds) < 5 or (time.perf_counter() < end and len(seconds) < 1000):
        start = time.perf_counter()
        action()
        seconds.append(time.perf_counter() - start)
    return median(seconds)


def _sweep_seconds(jobs: list[Job], space: StateSpace, system: System) -> list[float]:
    """Time a whole sweep at one core's pace, on each job in turn, so that a drift meets all."""
    with ExitStack() as stack:
        engines = [stack.enter_context(Engine(job, space.rates)) for job in jobs]
        trials = [partial(_pace, each, Sweep(system, each.vector(1.0))) for each in engines]
        rounds = [[trial() for trial in trials]]  # to warm up
        end = time.perf_counter() + _CALLS * _REPEAT_SECONDS
        while len(rounds) < 4 or (time.perf_counter() < end and len(rounds) < _CALLS):
            rounds.append([trial() for trial in trials])
    return [float(mean) for mean in np.mean(rounds[1:], axis=0)]


def _pace(engine: Engine, task: Sweep) -> float:
    """Of several ranks, which share caches and power, the slowest counts: it holds up the rest."""
    schedule = engine.schedule
    share = np.bincount(schedule.owner, schedule.graph.work) / schedule.graph.work.sum()

    def computing() -> Floats:
        return np.array([timing.compute for timing in engine.job.timings()[: schedule.ranks]])

    before = computing()
    engine.sweep(task, _SWEEPS)
    return float(np.max((computing() - before) / share)) / _SWEEPS


def _batch_seconds(space: StateSpace, system: System) -> float:
    """Time the start of a batch, by one without blocks."""
    with Engine(Job.alone(), space.rates) as engine:
        task = Sweep(system, engine.allocate())
        blocks, figures = engine.schedule.sequence[:0], np.zeros((0, task.sums + task.maxima))
        return _timed(lambda: task.run(blocks, figures)) + _AROUND_BATCH


def _memory(job: Job) -> int:
    return available_memory()


def _stream(job: Job, ranks: list[int]) -> tuple[set[str], float]:
    """Let these ranks' cores all scale arrays at once. Return our cores, and bytes a second."""
    if job.rank not in ranks:
        return set(), 0.0
    cores = _cores()
    threads = max(len(cores) // len(ranks), 1)
    nbytes = min(_STREAMED, available_memory() // 4) // (threads * len(ranks))
    arrays = [np.ones(nbytes // 8) for _ in range(threads)]
    if len(ranks) > 1:
        job.channel.meet(job.channel.subset(tuple(ranks)))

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


def _exchange(job: Job, partner: int, nbytes: int) -> float:
    """Time sending one message and receiving another, in bursts as between a sweep's batches."""
    if job.rank not in (0, partner):
        return 0.0
    comm, other, seconds = job.channel.blocks, partner - job.rank, []
    buffers = np.ones((_BURSTS, 2, _BURST, _BLOCK), np.uint8)  # too large to stay in the cache
    for turn in range(_ECHOES):
        outgoing, incoming = buffers[turn % _BURSTS, :, :, :nbytes]
        start = time.perf_counter()
        requests = [comm.Issend(message, other, tag) for tag, message in enumerate(outgoing)]
        requests += [comm.Irecv(message, other, tag) for tag, message in enumerate(incoming)]
        for request in requests:
            request.Wait()
        seconds.append((time.perf_counter() - start) / _BURST)
    return median(seconds)


def _echo(job: Job, partner: int, nbytes: int) -> float:
    """Time a message between rank 0 and its partner, one way. Each comes from other memory."""
    if job.rank not in (0, partner):
        return 0.0
    comm, seconds = job.channel.blocks, []
    buffers = np.ones((min(_ECHOES, 2**26 // nbytes), 2, nbytes), np.uint8)
    for echo in range(_ECHOES):
        outgoing, incoming = buffers[echo % len(buffers)]
        start = time.perf_counter()
        if job.rank:
            comm.Recv(incoming, 0)
            comm.Send(outgoing, 0)
        else:
            comm.Send(outgoing, partner)
            comm.Recv(incoming, partner)
        seconds.append((time.perf_counter() - start) / 2)
    return median(seconds)
