"""Quicker compiling and a safer cache, built on numba's private classes.

numba's own cache keeps an index that concurrent writers corrupt on network file systems, misses
changes in a kernel's callees, and fails without a writable folder. This one stores each compiled
function in a file of its own, named by a digest of all that went into it and written atomically.
"""

from __future__ import annotations

import hashlib
import pickle
import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature

from wavefront.util import code_cache

TESTED = 0, 68  # the latest numba with which this package is known to work

if numba.version_info.short == TESTED:  # these follow its passes too closely to trust another's
    from wavefront.util.compiler import passes
else:
    passes = None  # type: ignore[assignment]

_OPTIONS = {"nopython": True, "no_cfunc_wrapper": True}


def cached(function: Callable[..., Any], **options: Any) -> Any:
    """Return the dispatcher of a function that Python calls."""
    return _CachedDispatcher(function, {}, _OPTIONS | options, _Compiler)


def linked(function: Callable[..., Any], **options: Any) -> Any:
    """Return the dispatcher of a function that only compiled code calls."""
    options |= _OPTIONS | {"no_cpython_wrapper": True}
    return CPUDispatcher(function, {}, options, _PartCompiler)


class _Library(JITCodeLibrary):
    """A kernel's code."""

    def _optimize_functions(self, module: Any) -> None:
        """Leave out declarations, and the wrapper for Python, which `finalize` optimises anyway."""
        if not passes:
            return super()._optimize_functions(module)
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration and module.name != "wrapper":
                manager, builder = self._codegen._function_pass_manager()
                manager.run(function, builder)


class _Part(_Library):
    """A helper's code, which is optimised and emitted only within the kernels that link it.

    numba would do both for each helper too, with all its callees, and so again at each depth.
    """

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _Compiler(Compiler):
    """numba's compiler, with fewer passes where they will do."""

    library = _Library

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        if passes and passes.is_plain(self.state.func_id.code):
            return [passes.pipeline()]
        return super().define_pipelines()


class _PartCompiler(_Compiler):
    library = _Part


class _CachedDispatcher(CPUDispatcher):
    """A kernel, which looks in the cache before it compiles for new types of arguments."""

    @global_compiler_lock  # or one thread's code could be saved as the entry of another's signature
    def compile(self, signature: Any) -> Any:
        arguments, _ = normalize_signature(signature)
        target = (numba.__version__, sys.version, self.targetctx.codegen().magic_tuple())
        source = code_cache.source_digest(self.py_func.__module__)
        code = (source, self.py_func.__qualname__, arguments)
        name = hashlib.sha256(repr((target, code)).encode()).hexdigest()[:40]
        self._cache = _Cache(entry := code_cache.Entry(name))
        if entry.exists():
            return super().compile(signature)
        code_cache.note_miss()
        with code_cache.host_lock(name):  # those who waited then find the entry
            return super().compile(signature)


class _Cache(NullCache):
    """The cached code of one function for one signature."""

    def __init__(self, entry: code_cache.Entry) -> None:
        self._entry = entry

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (content := self._entry.read()) is None:
            return None
        rtsys.initialize(context)  # only that: refreshing the whole context would take 0.3 s
        return CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:
            self._entry.write(dumps(compiled._reduce()))
