"""Moving parts of an array between their owners and other ranks that work on them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wavefront.matrix.ragged import starts_of
from wavefront.parallel.mpi.peers import Peers
from wavefront.util.arrays import Floats, Int64s, Ints
from wavefront.util.jit import kernel
from wavefront.util.pointers import doubles


@dataclass(frozen=True, eq=False)
class Placement:
    """An array that is spread over ranks in blocks, as one rank sees it."""

    peers: Peers
    size: Int64s  # by block
    owner: Ints
    offset: Int64s  # of this rank's blocks in its values

    @classmethod
    def packed(cls, peers: Peers, size: Int64s, owner: Ints) -> Placement:
        """Let each rank hold its blocks end to end."""
        return cls(peers, size, owner, starts_of(size * (owner == peers.rank))[:-1])

    @property
    def mine(self) -> list[int]:
        return np.flatnonzero(self.owner == self.peers.rank).tolist()

    def span(self, block: int) -> slice:
        """Return where one of this rank's blocks lies in its values."""
        return slice(self.offset[block], self.offset[block] + self.size[block])

    def total(self, values: Floats) -> float:
        """Collective: add up the array in block order, so that the ranks do not matter."""
        own = {block: float(values[self.span(block)].sum()) for block in self.mine}
        sums = {k: v for each in self.peers.all_gather(own) for k, v in each.items()}
        return float(np.sum([sums[block] for block in sorted(sums)]))


class _Spans(NamedTuple):
    """Stretches of an array, and where they start when they are laid end to end."""

    offset: Int64s
    size: Int64s
    packed: Int64s

    @classmethod
    def of(cls, offset: Int64s, size: Int64s) -> _Spans:
        return cls(offset, size, starts_of(size))

    def pack(self, values: Floats) -> Floats:
        message = np.empty(self.packed[-1])
        _copy(_at(values, self.offset), _at(message, self.packed), self.size)
        return message

    def unpack(self, message: Floats, values: Floats) -> None:
        _copy(_at(message, self.packed), _at(values, self.offset), self.size)


class Borrowed(NamedTuple):
    """Where each wanted block lies: in this rank's own values, or in a message from its owner."""

    address: Int64s
    messages: dict[int, Floats]


class Transfer:
    """A plan by which each rank gets the blocks that it wants. All its methods are collective."""

    def __init__(self, placement: Placement, wanted: Ints) -> None:
        peers, size = placement.peers, placement.size
        self._peers, self.start = peers, starts_of(size[wanted])
        places = [np.flatnonzero(placement.owner[wanted] == rank) for rank in range(peers.size)]
        self._places = places
        asked = peers.all_to_all([wanted[place] for place in places])
        self._held = {
            r: _Spans.of(placement.offset[b], size[b]) for r, b in enumerate(asked) if len(b)
        }
        self._packed = {r: starts_of(size[wanted[p]]) for r, p in enumerate(places) if len(p)}

    def packed(self, borrowed: Borrowed) -> Floats:
        """Return a copy of the blocks end to end. This alone is not collective."""
        packed = np.empty(self.start[-1])
        _copy(borrowed.address, _at(packed, self.start), np.diff(self.start))
        return packed

    def borrow(self, values: Floats, fetch: bool = True) -> Borrowed:
        """Reach the wanted blocks, the own ones in place. Without `fetch`, they are for writing."""
        own, address = self._peers.rank, np.empty(len(self.start) - 1, np.int64)
        messages = {
            rank: np.empty(start[-1]) for rank, start in self._packed.items() if rank != own
        }
        if fetch:
            sends = {rank: spans.pack(values) for rank, spans in self._held.items() if rank != own}
            self._peers.exchange(sends, messages)
        for rank, message in messages.items():
            address[self._places[rank]] = _at(message, self._packed[rank][:-1])
        if own in self._held:
            address[self._places[own]] = _at(values, self._held[own].offset)
        return Borrowed(address, messages)

    def give_back(self, borrowed: Borrowed, values: Floats) -> None:
        """Return the blocks to their owners' values. No block may be wanted twice."""
        own = self._peers.rank
        receives = {rank: np.empty(s.packed[-1]) for rank, s in self._held.items() if rank != own}
        self._peers.exchange(borrowed.messages, receives)
        for rank, message in receives.items():
            self._held[rank].unpack(message, values)


class Halo:
    """Single entries that a rank reads, copied to the end of its own values. It is collective."""

    def __init__(self, placement: Placement, block: Ints, place: Ints) -> None:
        """The entries are sorted by their blocks' owners."""
        self._peers = peers = placement.peers
        self._own, self._size = int(placement.size[placement.mine].sum()), len(block)
        ends = np.searchsorted(placement.owner[block], np.arange(peers.size + 1))
        spans = [slice(*pair) for pair in pairwise(ends.tolist())]
        asked = peers.all_to_all([(block[span], place[span]) for span in spans])
        self._spans = {rank: span for rank, span in enumerate(spans) if span.start < span.stop}
        self._held = {r: placement.offset[b] + p for r, (b, p) in enumerate(asked) if len(b)}

    def vector(self) -> Floats:
        """Return room for a rank's own values, which `filled` can extend."""
        return np.empty(self._own + self._size)[: self._own]

    def filled(self, values: Floats) -> Floats:
        """Return such a vector together with fresh copies."""
        whole, own = values.base, self._peers.rank
        assert isinstance(whole, np.ndarray)
        copies = {rank: whole[self._own :][span] for rank, span in self._spans.items()}
        sends = {rank: values[held] for rank, held in self._held.items()}
        if own in sends:
            copies.pop(own)[:] = sends.pop(own)
        self._peers.exchange(sends, copies)
        return whole


def _at(values: Floats, offset: Int64s) -> Int64s:
    return values.ctypes.data + 8 * offset


@kernel
def _copy(source: Int64s, target: Int64s, size: Int64s) -> None:
    for k in range(size.size):
        old, new = doubles(source[k]), doubles(target[k])
        for i in range(size[k]):
            new[i] = old[i]
