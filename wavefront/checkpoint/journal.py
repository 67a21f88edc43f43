"""The engines' answers, in order. Given them again, deterministic code regains its whole state.

An entry is a checksum of the question, the answer's rows and columns (-1 if it has one axis), and
its doubles, all little-endian. The checksum covers what a task declares as its `question`, and no
name or order of Python's.
"""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary
from zlib import crc32

import numpy as np

from wavefront.matrix.layout import Layout
from wavefront.parallel.engine import Vector
from wavefront.util.arrays import Floats
from wavefront.util.pointers import Addressable

_HEAD = struct.Struct("<Iqi")
_PLAIN = (str, int, float, np.generic)
_SHARED = (Addressable, Layout)


class Diverged(BaseException):
    """The replay left the recorded run. No handler of ordinary errors may swallow this."""


class Journal:
    """A log of the engines' answers, which is either being written or being replayed."""

    def __init__(self, entries: bytes | None = None) -> None:
        self.entries = bytearray(entries or b"")
        self.replaying = entries is not None
        self._position = 0
        self.recording = True
        self._checksums = WeakKeyDictionary[Any, int]()

    @property
    def exhausted(self) -> bool:
        return self._position == len(self.entries)

    def answer(self, question: object, run: Callable[..., Any], *arguments: object) -> Floats:
        """Return the recorded answer; or ``run(*arguments)``, an array or None, and record it."""
        if not self.recording:
            return run(*arguments)
        asked = self._checksum(question, 0)
        if self.replaying:
            return self._recall(asked)
        self.recording = False  # of what is asked meanwhile
        try:
            answer = run(*arguments)
        finally:
            self.recording = True
        answer = np.zeros(0) if answer is None else answer
        self.entries += _HEAD.pack(asked, *(*answer.shape, -1)[:2])
        self.entries += answer.astype("<f8", copy=False).tobytes()
        return answer

    def _recall(self, asked: int) -> Floats:
        if self.exhausted:
            raise Diverged
        recorded, rows, columns = _HEAD.unpack_from(self.entries, self._position)
        if recorded != asked:
            raise Diverged
        start = self._position + _HEAD.size
        self._position = start + 8 * rows * abs(columns)
        values = np.frombuffer(self.entries[start : self._position], "<f8")
        return values.astype(np.float64).reshape(rows if columns < 0 else (rows, columns))

    def _checksum(self, item: Any, code: int) -> int:
        """Fold what an item means into `code`: its kind and its numbers, never its addresses."""
        if isinstance(item, (tuple, list)):
            for part in item:
                code = self._checksum(part, code)
            return crc32(b")", code)
        if isinstance(item, Vector):
            text = f"vector {item.serial}"
        elif isinstance(item, range):
            text = f"range({item.start}, {item.stop})"
        elif item is None or isinstance(item, _PLAIN):
            text = str(item)
        elif isinstance(item, _SHARED):
            if item not in self._checksums:
                arrays = item.block_size if isinstance(item, Layout) else item.identity
                self._checksums[item] = self._checksum(arrays, 0)
            text = str(self._checksums[item])
        elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
            return crc32(np.ascontiguousarray(item).data, code)
        else:
            kind, *parts = item.question
            text, code = kind.title().replace("-", ""), self._checksum(parts, code)
        return crc32(text.encode(errors="replace") + b",", code)
