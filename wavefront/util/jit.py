"""Compiling kernels with numba, and caching the result.

numba's own cache keeps an index that concurrent writers corrupt on network file systems, misses
changes in a kernel's callees, and fails without a writable folder. This one stores each compiled
function in a file of its own, named by a digest of all that went into it and written atomically.
"""

from __future__ import annotations

import ast
import fcntl
import hashlib
import logging
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature

from wavefront.util.atomic import write_cache

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]
# Up to the first definition after the last import. Parsing whole files would slow the start.
_HEAD = re.compile(rb"(?s).*\n(?:from|import) .*?(?=\ndef |\nclass |\n@|\Z)")
_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_PART_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Division by zero gives inf or NaN, as in NumPy."""
    _source_digest(function.__module__)  # now, while the files are still those that were imported
    return cast(Function, _CachedDispatcher(function, targetoptions=dict(_OPTIONS)))


def helper(function: Function) -> Function:
    """Compile a function that only compiled code calls, which is quicker than `kernel`."""
    return cast(Function, CPUDispatcher(function, {}, dict(_PART_OPTIONS), _PartCompiler))


def inlined(function: Function) -> Function:
    """Like `helper`, for a small function in a hot loop: it is always inlined."""
    options = {**_PART_OPTIONS, "forceinline": True}
    return cast(Function, CPUDispatcher(function, {}, options, _PartCompiler))


class _Part(JITCodeLibrary):
    """A helper's code, which is optimised and emitted only within the kernels that link it.

    numba would do both for each helper too, with all its callees, and so again at each depth.
    """

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _PartCompiler(Compiler):
    """numba's compiler, with its output put in a `_Part`."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Part(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _CachedDispatcher(CPUDispatcher):
    """A kernel, which looks in the cache before it compiles for new types of arguments."""

    @global_compiler_lock  # or one thread's code could be saved as the entry of another's signature
    def compile(self, signature: Any) -> Any:
        arguments, _ = normalize_signature(signature)
        target = (numba.__version__, sys.version, self.targetctx.codegen().magic_tuple())
        code = (_source_digest(self.py_func.__module__), self.py_func.__qualname__, arguments)
        name = hashlib.sha256(repr((target, code)).encode()).hexdigest()[:40]
        self._cache = _Entry(name)
        if self._cache.stored():
            return super().compile(signature)
        _announce()
        with _host_lock(name):  # those who waited then find the entry
            return super().compile(signature)


class _Entry(NullCache):
    """The cached code of one function for one signature. A file starts with its checksum."""

    def __init__(self, name: str) -> None:
        self.paths = [folder / name for folder in _folders()]

    def stored(self) -> bool:
        return any(os.path.exists(path) for path in self.paths)

    def load_overload(self, signature: Any, context: Any) -> Any:
        for path in self.paths:
            with suppress(OSError):
                content = path.read_bytes()
                if content[:32] == hashlib.sha256(content[32:]).digest():
                    # Only the runtime: refreshing the whole context would take 0.3 s.
                    rtsys.initialize(context)
                    return CompileResult._rebuild(context, *pickle.loads(content[32:]))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            return
        content = dumps(compiled._reduce())
        for path in self.paths:
            if write_cache(path, hashlib.sha256(content).digest() + content):
                return


@cache
def _folders() -> list[Path]:
    """Return the folders for compiled code, best first."""
    chosen = os.environ.get("WAVEFRONT_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    first = Path(chosen) if chosen else Path(home, "wavefront")
    return [folder for folder in (first, _host_folder()) if folder]


@cache
def _host_folder() -> Path | None:
    """Return a folder on this host that only this user can write to."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"wavefront-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            return folder
    return None


@contextmanager
def _host_lock(name: str) -> Iterator[None]:
    """Let one process of this host compile while the others wait. Without a lock, all compile."""
    descriptor = None
    if folder := _host_folder():
        with suppress(OSError):
            descriptor = os.open(folder / f"{name}.lock", os.O_CREAT | os.O_WRONLY, 0o600)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
    try:
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)


@cache
def _announce() -> None:
    logging.getLogger("wavefront").info("Compiling for this processor; later runs skip this.")


@cache
def _source_digest(module: str) -> str:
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
