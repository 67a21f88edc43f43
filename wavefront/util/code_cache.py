"""Where compiled code is kept, and the digest of the sources that it came from."""

from __future__ import annotations

import ast
import hashlib
import logging
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

from wavefront.util.atomic import write_cache
from wavefront.util.locks import locked_file

_ROOT = Path(__file__).parents[2]
# Up to the first definition after the last import. Parsing whole files would slow the start.
_HEAD = re.compile(rb"(?s).*\n(?:from|import) .*?(?=\ndef |\nclass |\n@|\Z)")

on_first_miss: list[Callable[[], None]] = []  # called before this process first compiles


@cache
def note_miss() -> None:
    """Say, once, that a kernel is not in the cache."""
    logging.getLogger("wavefront").info("Compiling for this processor; later runs skip this.")
    for action in on_first_miss:
        action()


@cache
def folders() -> list[Path]:
    """Return the folders for compiled code, best first."""
    chosen = os.environ.get("WAVEFRONT_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    first = Path(chosen) if chosen else Path(home, "wavefront")
    return [folder for folder in (first, _host_folder()) if folder]


@cache
def _host_folder() -> Path | None:
    """Return a folder on this host that only this user can write to."""
    with suppress(OSError):
        if sys.platform == "win32":  # each user has a temporary folder
            (folder := Path(tempfile.gettempdir(), "wavefront")).mkdir(exist_ok=True)
            return folder
        folder = Path(tempfile.gettempdir(), f"wavefront-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            return folder
    return None


class Entry:
    """A file of the cache, in the first folder that takes it. It starts with its checksum."""

    def __init__(self, name: str) -> None:
        self._paths = [folder / name for folder in folders()]

    def exists(self) -> bool:
        return any(os.path.exists(path) for path in self._paths)

    def read(self) -> bytes | None:
        for path in self._paths:
            with suppress(OSError):
                content = path.read_bytes()
                if content[:32] == hashlib.sha256(content[32:]).digest():
                    return content[32:]
        return None

    def write(self, content: bytes) -> None:
        for path in self._paths:
            if write_cache(path, hashlib.sha256(content).digest() + content):
                return


def is_shared() -> bool:
    """Tell whether what one process of this host compiles can be kept for the others."""
    return _host_folder() is not None


@contextmanager
def host_lock(name: str) -> Iterator[None]:
    """Let one process of this host compile while the others wait. Without a lock, all compile."""
    with ExitStack() as held:
        if folder := _host_folder():
            with suppress(OSError):
                held.enter_context(locked_file(folder / f"{name}.lock"))
        yield


@cache
def source_digest(module: str) -> str:
    """Digest a module and all that it imports from its own package, directly or not."""
    digests, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in digests:
            digests[name], imported = _read_module(name)
            waiting += imported
    return hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()


@cache
def _read_module(module: str) -> tuple[str, list[str]]:
    """Return the digest of a module's file, and the modules of its package that it imports."""
    if not (path := _file_of(module)):
        return "", []
    with open(path, "rb") as file:
        source = file.read()
    try:
        tree = ast.parse(head[0] if (head := _HEAD.match(source)) else source)
    except SyntaxError:  # the head ended within a string
        tree = ast.parse(source)
    package = module if path.endswith("__init__.py") else module.rpartition(".")[0]
    top, names = module.partition(".")[0], []
    for node in (statements := list[ast.AST](tree.body)):
        if isinstance(node, ast.Import):
            names += [each.name for each in node.names]
        elif isinstance(node, ast.ImportFrom):
            names.append(base := resolve_name("." * node.level + (node.module or ""), package))
            if base.partition(".")[0] == top and _file_of(base).endswith("__init__.py"):
                names += [f"{base}.{each.name}" for each in node.names]
        elif isinstance(node, ast.If | ast.Try | ast.ExceptHandler | ast.With):
            statements += ast.iter_child_nodes(node)
    return hashlib.sha256(source).hexdigest(), [n for n in names if n.partition(".")[0] == top]


@cache
def _file_of(module: str) -> str:
    stem = os.path.join(_ROOT, *module.split("."))
    return next(filter(os.path.isfile, (f"{stem}.py", f"{stem}/__init__.py")), "")
