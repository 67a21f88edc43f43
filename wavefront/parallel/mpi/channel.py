"""Messages between the ranks of a job, of any length, with waits that yield the processor."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable
from typing import Any, cast

from mpi4py import MPI

from wavefront.parallel.mpi import launch, waiting

_DATA, _GROUPING = 100, 101  # tags; the job's own are smaller

_PIECE = 2**30  # bytes; before version 4, MPI counts in 32 bits
_BULK = 2**20
_A_CORE = 2  # ranks; each further one only costs the time to load the solver, and to take turns


class Channel:
    """A rank's link to the others. It is made collectively, on copies of the communicator.

    The copies number the ranks host by host in turn, so that any first few are spread evenly. The
    first `usable` leave out those of a host that has more than two to a core.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        host = comm.Split_type(MPI.COMM_TYPE_SHARED, key=comm.rank)
        (first,) = host.group.Translate_ranks([0], comm.group)
        own = first, host.rank, MPI.Get_processor_name(), launch.cores()
        neighbours = host.size
        host.Free()
        facts = comm.allgather(own)
        cores: dict[int, set[int]] = {}
        for home, _, _, allowed in facts:
            cores.setdefault(home, set()).update(allowed)
        keys = [(k >= _A_CORE * len(cores[home]), k, home) for home, k, _, _ in facts]
        order = sorted(range(comm.size), key=keys.__getitem__)
        self.rank, self.size = order.index(comm.rank), comm.size
        self.usable = sum(not spare for spare, _, _ in keys)
        copy = comm.Dup() if order == sorted(order) else comm.Split(0, self.rank)
        self.comm = cast(MPI.Intracomm, copy)
        self.blocks = self.comm.Dup()  # carries vectors' blocks
        number = {home: k for k, home in enumerate(cores)}
        self.host_numbers = [number[facts[rank][0]] for rank in order]
        self.host_names = [facts[rank][2] for rank in order]
        self.has_core = own[1] < len(cores[first])
        self.backoff = waiting.SHARED_CORE if neighbours > len(cores[first]) else waiting.OWN_CORE
        self._posted: list[MPI.Request] = []
        self._subsets: dict[tuple[int, ...], MPI.Intracomm] = {}

    def send(self, targets: Iterable[int], data: Any, tag: int = _DATA) -> None:
        """Send a buffer of bytes. A piece that is not full ends it."""
        data = memoryview(data)
        requests = [
            self.comm.Isend([data[start : start + _PIECE], MPI.BYTE], target, tag)
            for target in targets
            for start in range(0, len(data) + 1, _PIECE)
        ]
        backoff = waiting.TRANSFER if len(data) > _BULK else self.backoff
        backoff.until(MPI.Request.Testall, requests)

    def post(self, target: int, tag: int, data: bytes) -> None:
        """Send a few bytes without waiting for the target."""
        self._posted = [request for request in self._posted if not request.Test()]
        self._posted.append(self.comm.Isend([data, MPI.BYTE], target, tag))

    def waiting(self, tag: int) -> bool:
        """Tell whether a message with this tag has come from any rank."""
        return self.comm.Iprobe(MPI.ANY_SOURCE, tag)

    def receive(
        self, source: int | None, tag: int, idle: Callable[[], None] | None = None
    ) -> bytearray:
        """Receive from a rank, or from any. `idle` is called while waiting."""
        status = MPI.Status()

        def arrived() -> bool:
            if idle:
                idle()
            return self.comm.Iprobe(MPI.ANY_SOURCE if source is None else source, tag, status)

        self.backoff.until(arrived)
        source = status.Get_source()
        data = bytearray(status.Get_count(MPI.BYTE))
        self.comm.Recv([data, MPI.BYTE], source, tag)
        if len(data) == _PIECE:
            data += self.receive(source, tag)
        return data

    def receive_into(self, source: int, buffer: Any) -> None:
        """Receive as many bytes as the buffer holds."""
        data = memoryview(buffer)
        for start in range(0, len(data) + 1, _PIECE):
            self.backoff.until(self.comm.Iprobe, source, _DATA)
            self.comm.Recv([data[start : start + _PIECE], MPI.BYTE], source, _DATA)

    def send_object(self, targets: Iterable[int], item: object) -> None:
        """Send an object to ranks that receive it within the same command."""
        self.send(targets, pickle.dumps(item, pickle.HIGHEST_PROTOCOL))

    def receive_object(self, source: int) -> Any:
        return pickle.loads(self.receive(source, _DATA))

    def subset(self, ranks: tuple[int, ...]) -> MPI.Intracomm:
        """Return the communicator of these ranks, all of which must ask for it."""
        if ranks not in self._subsets:
            self._subsets[ranks] = self.comm.Create_group(self.comm.group.Incl(ranks), _GROUPING)
        return self._subsets[ranks]

    def meet(self, comm: MPI.Intracomm) -> None:
        """Wait for the others, so that a collective call after this need not spin for long."""
        self.backoff.until(comm.Ibarrier().Test)
