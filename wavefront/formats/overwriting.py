"""The check that no output takes the place of an input, or of another output."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import NamedTuple

from wavefront.errors import InputError, Place
from wavefront.util.atomic import FileName


class _File(NamedTuple):
    """A file, recognised under any of its names."""

    name: str  # as the user gave it
    path: str  # absolute and without links, so it stays right after a change of directory
    # Its hard links share this, and a move keeps it. The inode alone is reused after a deletion.
    stamp: tuple[int, ...] | None

    @staticmethod
    def at(name: FileName) -> _File:
        return _File(os.fspath(name), os.path.realpath(name), _stamp(name))

    def is_same(self, other: _File) -> bool:
        if self.path == other.path:
            return other.stamp is not None or self.stamp is None  # else it is gone already
        return other.stamp is not None and other.stamp in (self.stamp, _stamp(self.path))


class Inputs:
    """The files that were read."""

    def __init__(self, paths: Iterable[FileName] = ()) -> None:
        self._files: set[_File] = set()
        self.add(paths)

    def add(self, paths: Iterable[FileName]) -> None:
        self._files.update(map(_File.at, paths))

    def check_outputs(self, outputs: Iterable[tuple[str, FileName]]) -> None:
        """Raise InputError if one would replace an input or another. Each comes with its writer."""
        earlier: list[tuple[str, _File]] = []
        for writer, path in outputs:
            output = _File.at(path)
            if lost := [each.name for each in self._files if each.is_same(output)]:
                what = "an input" if output.name in lost else f"the input {min(lost)}"
                cause = f"this file is {what}, and {writer} would overwrite it"
                raise InputError(f"{cause}; choose another name", Place(output.name))
            for rival, other in earlier:
                if other.is_same(output):
                    alias = "" if other.name == output.name else f" (as {other.name})"
                    cause = f"both {rival}{alias} and {writer} would write this file"
                    raise InputError(f"{cause}; choose another name", Place(output.name))
            earlier.append((writer, output))


def _stamp(path: FileName) -> tuple[int, ...] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
