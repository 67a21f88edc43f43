"""A file's bytes and lines, read only if the free memory allows."""

from __future__ import annotations

import gzip
import mmap
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from wavefront.errors import InputError, Place, TooLargeError
from wavefront.util.atomic import FileName
from wavefront.util.memory import available_memory, require_memory
from wavefront.util.text import decode, read_bytes

MAX_BYTES = 2**40
_PARTS_FOR_A_FILE, _PARTS_FOR_A_TABLE = 3, 12  # bytes of memory for each byte that is read
_LARGE = 1 << 24  # bytes; such a file is not copied, if it needs no decoding


@dataclass(slots=True, eq=False)
class Lines:
    """A cursor in ``data[:end]``, which is UTF-8 with newlines for line ends."""

    source: str
    data: bytes | mmap.mmap
    end: int
    at: int = 0
    number: int = 0  # of the line that was read last

    @staticmethod
    def of(path: FileName, table: bool = False) -> Lines:
        source = os.fspath(path)
        if table:
            _check_file(path, table)
        data: bytes | mmap.mmap | None = _mapped(source)
        if data is None or not _is_plain(data):
            data = file_bytes(path, table)
            if not _is_plain(data):
                data = decode(data, source).encode()
        return Lines(source, data, len(data))

    def __iter__(self) -> Lines:
        return self

    def __next__(self) -> str:
        """Return the next line, without its end."""
        if self.at >= self.end:
            raise StopIteration
        stop = self.data.find(b"\n", self.at, self.end)
        first, stop = self.at, self.end if stop < 0 else stop
        self.at, self.number = stop + 1, self.number + 1
        return self.data[first:stop].decode()

    def pieces(self) -> Iterator[str]:
        """Yield the rest, many whole lines at a time. The cursor stays."""
        first = self.at
        while first < self.end:
            end = self.data.find(b"\n", first + (1 << 16), self.end) + 1 or self.end
            yield self.data[first:end].decode()
            first = end

    def content(self, comment: str) -> Iterator[str]:
        """Yield the lines that are neither blank nor comments, stripped."""
        for line in self:
            if (line := line.strip()) and not line.startswith(comment):
                yield line

    @property
    def place(self) -> Place:
        return Place(self.source, self.number)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Give an InputError from within, which must have no place, that of the current line."""
        try:
            yield
        except InputError as error:
            raise InputError(str(error), self.place) from None


def _mapped(path: str) -> mmap.mmap | None:
    with suppress(OSError):
        if os.path.isfile(path) and os.path.getsize(path) >= _LARGE:
            with open(path, "rb") as file:
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return None


def _is_plain(data: bytes | mmap.mmap) -> bool:
    """Say whether a large text is as decoding would leave it."""
    if len(data) < _LARGE or data[-1:] == b"\x1a":
        return False
    return np.frombuffer(data, np.int8).min() > 0 and data.find(b"\r", 0) < 0


def file_bytes(path: FileName, table: bool = False) -> bytes:
    """Return a file's unpacked bytes, unless they would leave no room to work on them."""
    size, parts = _check_file(path, table), _PARTS_FOR_A_TABLE if table else _PARTS_FOR_A_FILE
    try:
        return read_bytes(path, limit=min(MAX_BYTES, max(size, available_memory() // parts)))
    except TooLargeError as error:
        raise TooLargeError(f"{error}, which is 1/{parts} of the free memory") from None


def _check_file(path: FileName, table: bool) -> int:
    """Refuse a file whose size alone shows that it cannot be read. Return that size."""
    size = os.path.getsize(path) if os.path.isfile(path) else 0
    parts = _PARTS_FOR_A_TABLE if table else _PARTS_FOR_A_FILE
    what = f"reading the {'table' if table else 'file'}, at {parts} bytes for each of its own,"
    require_memory(parts * size, f"{os.fspath(path)}: {what}")
    return size


def first_bytes(path: FileName, count: int) -> bytes:
    """Return the start of a regular file, unpacked. Any fault is left for its reader to name."""
    for opened in (gzip.open, open) if os.path.isfile(path) else ():
        with suppress(OSError, EOFError, zlib.error), opened(path, "rb") as file:
            return file.read(count)
    return b""
