"""Writing a file so that a failure leaves the old one intact."""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from wavefront.errors import InputError, Place

FileName = str | os.PathLike[str]


def check_writable(path: FileName) -> None:
    """Raise InputError unless `replacing` can write this path. Leaves nothing behind."""
    with _reported(path):
        _new_draft(_target(path)).unlink()


@contextmanager
def replacing(path: FileName) -> Iterator[Path]:
    """Yield an empty file beside `path`, with its extension, that replaces it if all goes well.

    An OSError becomes an InputError that names `path`.
    """
    with _reported(path):
        target = _target(path)
        draft = _new_draft(target)
        try:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())  # a full disk may show only now
            with suppress(OSError):
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def write_cache(path: Path, content: bytes) -> bool:
    """Write a file that can be done without, making its folder. Tell whether that succeeded."""
    with suppress(OSError, InputError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_bytes(content)
        return True
    return False


def _target(path: FileName) -> Path:
    """Follow links, so that they survive, and refuse what a rename should not replace."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise OSError(errno.EISDIR, "it is a folder")
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, f"there is no folder {Path(path).parent}")
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
    return target


def _new_draft(target: Path) -> Path:
    draft = target.with_name(f".wavefront-{os.urandom(6).hex()}{target.suffix[:16]}")
    draft.touch(exist_ok=False)
    return draft


@contextmanager
def _reported(path: FileName) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"cannot write the file: {error.strerror or error}"
        raise InputError(cause, Place(os.fspath(path))) from None
