"""Compiling kernels with numba, and caching the result.

`compiler` does that best, but by numba's private classes. If a later numba changes those, its
public decorator and cache take over. The results are the same, and the start is slower.
"""

from __future__ import annotations

import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from wavefront.util import code_cache

try:
    from wavefront.util.compiler.dispatchers import TESTED, cached, linked
except Exception:
    _private = False
else:
    _private = True

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Division by zero gives inf or NaN, as in NumPy."""
    # Now, while the files are still those that were imported.
    digest = code_cache.source_digest(function.__module__)
    return cast(Function, cached(function, **_OPTIONS) if _private else _public(function, digest))


def helper(function: Function) -> Function:
    """Compile a function that only compiled code calls, which is quicker than `kernel`."""
    return cast(Function, (linked if _private else numba.njit)(function, **_OPTIONS))


def inlined(function: Function) -> Function:
    """Like `helper`, for a small function in a hot loop: it is always inlined."""
    compiler = linked if _private else numba.njit
    return cast(Function, compiler(function, forceinline=True, **_OPTIONS))


def _public(function: Callable[..., Any], digest: str) -> Any:
    """Use numba's cache, in a folder that no other host and no other sources share."""
    usual = numba.config.CACHE_DIR
    try:
        for folder in code_cache.folders():
            with suppress(OSError, RuntimeError):  # the folder cannot be written
                own = folder / f"numba-{socket.gethostname()}" / digest[:16]
                own.mkdir(parents=True, exist_ok=True)
                numba.config.CACHE_DIR = str(own)
                return numba.njit(function, cache=True, **_OPTIONS)
    finally:
        numba.config.CACHE_DIR = usual
    return numba.njit(function, **_OPTIONS)


def _passes_trial() -> bool:
    """Tell whether a small kernel with a helper is right, both when compiled and when loaded."""
    with suppress(Exception):
        square = inlined(lambda k: k * k)

        def trial(count: int) -> int:
            return sum([square(k) for k in range(count)])

        return kernel(trial)(4) == kernel(trial)(4) == 14
    return False


if _private and numba.version_info.short > TESTED:
    _private = _passes_trial()
