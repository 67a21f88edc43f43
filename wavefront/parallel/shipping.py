"""How tasks reach the other ranks. The layouts, fields and operators in them cross only once."""

from __future__ import annotations

import io
import pickle
import weakref
from collections.abc import Callable, Iterator, Mapping
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from wavefront.matrix.field import Field, FieldArrays
from wavefront.matrix.layout import Layout
from wavefront.matrix.ragged import starts_of
from wavefront.parallel.mpi.failures import lockstep
from wavefront.parallel.mpi.job import Job
from wavefront.parallel.storage import Handle, allocate, block_bytes, sharers
from wavefront.util import pages
from wavefront.util.arrays import Ints
from wavefront.util.pointers import Addressable
from wavefront.util.spill import spilled

if TYPE_CHECKING:
    from wavefront.parallel.mpi.window import Window

_LAYOUT = 0  # the key of the engine's layout; vectors have negative keys
_LITTLE_SHARED = 0.75  # of an operator, that a part of its blocks needs


class Packer:
    """Rank 0's pickler of tasks, which puts keys in place of layouts, fields and operators."""

    def __init__(self, layout: Layout) -> None:
        self._keys = weakref.WeakKeyDictionary[Any, int]({layout: _LAYOUT})
        self._fresh = count(1)
        self._dropped: list[int] = []

    def pack(self, task: object, ship: Callable[[int, Any], None]) -> bytes:
        """Pickle a task. ``ship(key, item)`` is called for each item that is new to the others."""

        def key_of(item: object) -> int | None:
            if isinstance(item, Handle):
                return -item.number
            if not isinstance(item, Addressable | Layout):
                return None
            if item not in self._keys:
                ship(key := next(self._fresh), item)
                self._keys[item] = key
                weakref.finalize(item, self._dropped.append, key)
            return self._keys[item]

        return _dump(task, key_of)

    def dropped(self) -> list[int]:
        """Return the keys of the items that have died since the last call."""
        return [self._dropped.pop() for _ in range(len(self._dropped))]


class ObjectCache:
    """The layouts, fields and operators that a rank has received, by key."""

    def __init__(self, job: Job, layout: Layout, vectors: Mapping[int, object]) -> None:
        self._job, self._layout, self._vectors = job, layout, vectors
        self._items: dict[int, Any] = {_LAYOUT: layout}
        self._windows: dict[int, Window] = {}

    def unpack(self, task: Any, buffers: list[pages.Bytes] | None = None) -> Any:
        """Unpack a task that came as bytes. Rank 0's own is returned as it is."""
        if not isinstance(task, bytes):
            return task
        unpickler = _Unpickler(io.BytesIO(task), buffers=buffers)
        unpickler.persistent_load = lambda k: self._items[k] if k >= 0 else self._vectors[-k]
        return unpickler.load()

    def pack_item(self, item: object, buffers: list[pickle.PickleBuffer] | None = None) -> bytes:
        return _dump(item, lambda part: _LAYOUT if part is self._layout else None, buffers)

    def accept(self, key: int, item: Any, memory: Ints | None, owner: Ints) -> None:
        """Keep a small item, which came with the command, or take part in spreading a large one.

        `memory` has the first rank of those who share one copy, which is cut down to their blocks.
        """
        if memory is None:
            if self._job.rank:
                self._items[key] = self.unpack(item)
            return
        channel = self._job.channel
        with lockstep(channel.comm):
            if self._job.rank:
                header, sizes = channel.receive_object(0)
                self._items[key] = self._store(key, memory, header, sizes, None)
            else:
                self._spread(key, item, memory, owner)
                pages.trim_heap()  # of the parts that were sent or moved

    def drop(self, keys: list[int]) -> None:
        for key in keys:
            self._items.pop(key, None)
            if window := self._windows.pop(key, None):
                window.free()

    def close(self) -> None:
        self.drop(sorted(self._windows))

    def _spread(self, key: int, item: Any, memory: Ints, owner: Ints) -> None:
        cut = memory.any() and can_be_cut(item)
        part = item
        for first in np.unique(memory)[::-1].tolist():
            others = tuple(rank for rank in sharers(memory, first) if rank)
            if not others:
                continue
            if cut:
                part = _cut(item, np.flatnonzero(memory[owner] == first))
            found: list[pickle.PickleBuffer] = []
            header, buffers = self.pack_item(part, found), [buffer.raw() for buffer in found]
            sizes = [len(buffer) for buffer in buffers]
            self._job.channel.send_object(others, (header, sizes))
            if first:
                for buffer in buffers:
                    self._job.channel.send([first], buffer)
                continue
            twin = self._store(key, memory, header, sizes, buffers)
            if not cut and self._windows[key].lasting:  # rank 0's own copy is then freed
                _move(item, (shared.arrays for shared in _parts(twin)))
        if part.nbytes < _LITTLE_SHARED * item.nbytes:  # only what rank 0 uses stays resident
            _move(item, (type(p.arrays)(*map(spilled, p.arrays)) for p in _parts(item)))

    def _store(
        self, key: int, memory: Ints, header: bytes, sizes: list[int], own: list[memoryview] | None
    ) -> Any:
        channel, ranks = self._job.channel, sharers(memory, self._job.rank)
        start = starts_of(block_bytes(np.array(sizes), 1)).tolist()
        room, window = allocate(self._job, ranks, start[-1])
        buffers = [room[low : low + size] for low, size in zip(start, sizes, strict=False)]
        if channel.rank == ranks[0]:
            if window:
                pages.claim(room)
            for k, buffer in enumerate(buffers):
                if own is None:
                    channel.receive_into(0, buffer)
                else:
                    buffer[:] = own[k]
        if window:
            self._windows[key] = window
            window.publish()
        return self.unpack(header, buffers)


def can_be_cut(item: object) -> bool:
    """Tell whether a rank needs only the part of an item that concerns its blocks."""
    return isinstance(item, Field) or hasattr(item, "restricted")


def _cut(item: Any, blocks: Ints) -> Any:
    """Return the part of an operator or a field for these blocks. A field is NaN in the others."""
    if not isinstance(item, Field):
        return item.restricted(blocks)
    layout, whole = item.layout, item.arrays
    constant, panel = np.full(layout.blocks, np.nan), np.full(layout.blocks, -1)
    constant[blocks] = whole.block_constant[blocks]
    paneled = blocks[whole.block_panel[blocks] >= 0]
    panels, first, which = np.unique(whole.block_panel[paneled], True, True)
    count = layout.tile_count[paneled[first]]
    panel[paneled] = starts_of(count)[which]
    place = _spans(panels, count)
    size, leaf = layout.slot_size[layout.tiles(paneled[first])[1]], whole.tile_leaf[place]
    leaves, first, which = np.unique(leaf[leaf >= 0], True, True)
    size = size[leaf >= 0][first]
    leaf[leaf >= 0] = starts_of(size)[which]
    tiles = whole.tile_constant[place], leaf, whole.values[_spans(leaves, size)]
    return Field(layout, FieldArrays(constant, panel, *tiles))


def _spans(start: Ints, size: Ints) -> Ints:
    """List the indices of these stretches, end to end."""
    packed = starts_of(size)
    return np.repeat(start - packed[:-1], size) + np.arange(packed[-1])


def _parts(item: Addressable[Any]) -> Iterator[Addressable[Any]]:
    yield item
    for _, part in sorted(vars(item).items()):
        if isinstance(part, Addressable):
            yield from _parts(part)


def _move(item: Addressable[Any], copies: Iterator[Any]) -> None:
    for part, arrays in zip(_parts(item), copies, strict=True):
        part.arrays = arrays
        vars(part).pop("address", None)


class _Pickler(pickle.Pickler):
    """A pickler that writes keys in place of some objects."""

    persistent_id: Callable[[Any], int | None]


class _Unpickler(pickle.Unpickler):
    """An unpickler that looks those keys up."""

    persistent_load: Callable[[int], Any]


def _dump(
    item: object,
    key_of: Callable[[Any], int | None],
    buffers: list[pickle.PickleBuffer] | None = None,
) -> bytes:
    stream = io.BytesIO()
    pickler = _Pickler(stream, 5, buffer_callback=None if buffers is None else buffers.append)
    pickler.persistent_id = key_of
    pickler.dump(item)
    return stream.getvalue()
