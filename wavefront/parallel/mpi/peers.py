"""Collective operations among the ranks of an engine, while they all run the same command."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeVar

from wavefront.util.arrays import Floats

if TYPE_CHECKING:
    from wavefront.parallel.mpi.channel import Channel

Item = TypeVar("Item")


class Peers:
    """The first `size` ranks of a job, as one of them sees them. By default, a rank by itself."""

    def __init__(self, channel: Channel | None = None, size: int = 1) -> None:
        self.rank, self.size = channel.rank if channel else 0, size
        self._channel = channel
        self._comm = channel.subset(tuple(range(size))) if channel else None

    def broadcast(self, item: Item) -> Item:
        """Return the first rank's item."""
        return self._met().bcast(item) if self._comm else item

    def all_gather(self, item: Item) -> list[Item]:
        """Return every rank's item."""
        return self._met().allgather(item) if self._comm else [item]

    def all_to_all(self, items: list[Item]) -> list[Item]:
        """Send each rank its item, and return what each has sent. The own item is not copied."""
        if not self._comm:
            return items
        received = self._met().alltoall([*items[: self.rank], None, *items[self.rank + 1 :]])
        received[self.rank] = items[self.rank]
        return received

    def exchange(self, sends: dict[int, Floats], receives: dict[int, Floats]) -> None:
        """Send and receive arrays, by rank. Only the ranks that are named wait for each other."""
        if self._channel and self._comm and (sends or receives):
            from mpi4py import MPI

            requests = [self._comm.Irecv(array, rank) for rank, array in receives.items()]
            requests += [self._comm.Isend(array, rank) for rank, array in sends.items()]
            self._channel.backoff.until(MPI.Request.Testall, requests)

    def _met(self) -> Any:
        assert self._channel and self._comm
        self._channel.meet(self._comm)
        return self._comm
