"""A UMB file: a tar archive of `index.json` and of arrays, packed with gzip or xz or not at all."""

from __future__ import annotations

import gzip
import io
import json
import lzma
import os
import tarfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavefront.errors import InputError, Place, TooLargeError
from wavefront.formats.text.lines import file_bytes
from wavefront.language.document import Node, parse
from wavefront.util.arrays import Bools, Floats, Ints
from wavefront.util.atomic import FileName, replacing
from wavefront.util.memory import require_memory
from wavefront.util.messages import shown

INDEX = "index.json"
MOST_INDEX_BYTES = 1 << 24

_XZ = b"\xfd7zXZ\0"
_CHUNK = 1 << 24
_DEFAULT_BITS = {"bool": 1, "int": 64, "uint": 64, "double": 64, "rational": 128, "string": 64}


def type_of(node: Node) -> tuple[str, int]:
    """Return a type's name, and its size in bits."""
    if node["type"].text().endswith("-interval"):
        raise node.error("interval models are not supported")
    name = node["type"].among(_DEFAULT_BITS, "type")
    return name, size.whole(1) if (size := node.get("size")) else _DEFAULT_BITS[name]


def bitset(member: Bools) -> NDArray[np.uint8]:
    """Pack flags into whole 64-bit words."""
    return np.packbits(np.pad(member, (0, -len(member) % 64)), bitorder="little")


class Archive:
    """The files in a UMB archive. Nothing is extracted, and each array's size is checked."""

    def __init__(self, path: FileName) -> None:
        self.source = os.fspath(path)
        data = file_bytes(path)
        self._files = self._listed(self._unpacked(data) if data.startswith(_XZ) else data)
        if len(index := self.file(INDEX)) > MOST_INDEX_BYTES:
            cause = f"{INDEX} has more than the limit of {MOST_INDEX_BYTES:,} bytes"
            raise TooLargeError(f"{self.source}: {cause}")
        self.index = parse(str(index, "utf-8-sig", "replace"), f"{self.source}: {INDEX}")

    def __contains__(self, name: str) -> bool:
        return name in self._files

    def error(self, name: str, cause: str) -> InputError:
        return InputError(cause, Place(f"{self.source}: {name}"))

    def file(self, name: str, size: int | None = None) -> memoryview:
        """Return a file that must be there, and have so many bytes."""
        if name not in self._files:
            raise InputError(f"the archive lacks {name}", Place(self.source))
        if size not in (None, found := len(self._files[name])):
            raise self.error(name, f"it has {found:,} bytes, but {INDEX} promises {size:,}")
        return self._files[name]

    def members(self, name: str, count: int) -> Ints:
        """Return the positions in a set. One that is left out is empty."""
        if name not in self:
            return np.zeros(0, np.int64)
        words = np.frombuffer(self.file(name, -(-count // 64) * 8), np.uint8)
        return np.flatnonzero(np.unpackbits(words, count=count, bitorder="little"))

    def indices(self, name: str, count: int, end: int) -> Ints:
        """Return numbers that must be below `end`."""
        values = np.frombuffer(self.file(name, 8 * count), "<u8")
        if (beyond := values >= end).any():
            k = int(beyond.argmax())
            raise self.error(name, f"entry {k} is {values[k]}, but must be below {end}")
        return values.astype(np.int64)

    def owners(self, name: str, count: int, owned: int) -> Ints:
        """Return whose each of the `owned` items is. Without the file, each owner has one."""
        if name not in self and count == owned:
            return np.arange(count, dtype=np.int32)
        starts = self.indices(name, count + 1, owned + 1)
        if starts[0] or starts[-1] != owned or (np.diff(starts) < 0).any():
            raise self.error(name, f"the offsets must rise from 0 to {owned}")
        return np.repeat(np.arange(count, dtype=np.int32), np.diff(starts))

    def reals(self, name: str, count: int, declared: Node, signed: bool = False) -> Floats:
        """Return doubles or rationals, which must be finite, and not negative unless `signed`."""
        kind, bits = type_of(declared)
        if (kind, bits) != ("double", 64) and (kind != "rational" or bits % 128):
            raise declared.error("expected doubles, or rationals of a multiple of 128 bits")
        data = self.file(name, count * bits // 8)
        with np.errstate(all="ignore"):
            if kind == "double":
                values = np.frombuffer(data, "<f8").astype(float)
            elif bits == 128:
                values = np.frombuffer(data, "<i8")[::2] / np.frombuffer(data, "<u8")[1::2]
            else:
                step = bits // 8
                values = np.array([_ratio(data[k : k + step]) for k in range(0, len(data), step)])
        if not (valid := np.isfinite(values) & (signed | (values >= 0))).all():
            k = int(valid.argmin())
            fault = "negative" if np.isfinite(values[k]) else "not finite"
            raise self.error(name, f"entry {k} is {values[k]:g}, which is {fault}")
        return values

    def _unpacked(self, packed: bytes) -> bytes:
        chunks: list[bytes] = []
        try:
            with lzma.open(io.BytesIO(packed)) as file:
                while chunk := file.read(_CHUNK):
                    chunks.append(chunk)
                    require_memory(4 * _CHUNK * len(chunks), f"{self.source}: unpacking the file")
        except (EOFError, lzma.LZMAError) as error:
            cause = f"the xz file is truncated or damaged ({error})"
            raise InputError(cause, Place(self.source)) from None
        return b"".join(chunks)

    def _listed(self, data: bytes) -> dict[str, memoryview]:
        place, files = Place(self.source), {}
        if data[257:262] != b"ustar":
            raise InputError("this is not a UMB file, which is a tar archive", place)
        try:
            with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
                while member := archive.next():
                    name = member.name.removeprefix("./").removeprefix("/")
                    if member.isdir():
                        continue
                    if not member.isfile() or member.issparse() or member.size < 0 or name in files:
                        raise InputError(f"{shown(name)} is repeated, or not a plain file", place)
                    files[name] = memoryview(data)[member.offset_data :][: member.size]
                rest = data[archive.offset :]
        except InputError:
            raise
        except (tarfile.TarError, ValueError, OverflowError, RecursionError) as error:
            raise InputError(f"the archive is truncated or damaged ({error})", place) from None
        # A file that is left out has a meaning, so the loss of the last ones must show.
        if len(rest) < tarfile.BLOCKSIZE or rest.strip(b"\0"):
            raise InputError("the archive is truncated or damaged (it lacks its end mark)", place)
        return files


def write_archive(path: FileName, index: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write the archive, with no name or time in it, so that the bytes repeat."""
    files = {INDEX: np.frombuffer(json.dumps(index, indent=2).encode(), np.uint8), **arrays}
    with (
        replacing(path) as draft,
        draft.open("wb") as raw,
        gzip.GzipFile("", "wb", 1, raw, mtime=0) as packed,
        tarfile.open(fileobj=packed, mode="w|") as archive,
    ):
        for name, array in files.items():
            member = tarfile.TarInfo(name)
            member.size = array.nbytes
            archive.addfile(member, io.BytesIO(array.tobytes()))


def _ratio(data: memoryview) -> float:
    half = len(data) // 2
    upper = int.from_bytes(data[:half], "little", signed=True)
    try:
        return upper / int.from_bytes(data[half:], "little")
    except (ZeroDivisionError, OverflowError):
        return np.inf
