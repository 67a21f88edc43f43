"""Keeping Python's bytecode with the compiled kernels, where Python cannot keep it itself.

Without .pyc files, as in a read-only checkout, compiling the modules is a third of a short run.
"""

from __future__ import annotations

import marshal
import os
import sys
from importlib import machinery
from types import CodeType
from typing import Any


def keep_bytecode() -> None:
    """Compile no module twice. This changes all later imports, so it is not for a library."""
    if not sys.dont_write_bytecode and os.access(os.path.dirname(__file__), os.W_OK):
        return
    import hashlib

    from wavefront.util import code_cache

    class Loader(machinery.SourceFileLoader):
        def source_to_code(self, data: Any, path: Any, **options: Any) -> CodeType:  # type: ignore[override]
            """Python calls this if there is no valid .pyc file."""
            name = hashlib.sha256(repr((path, sys.version, sys.flags.optimize)).encode())
            entry = code_cache.Entry(f"bytecode/{name.hexdigest()[:40]}")
            source = hashlib.sha256(data).digest()
            if (content := entry.read()) and content.startswith(source):
                return marshal.loads(content[len(source) :])
            code = super().source_to_code(data, path, **options)
            entry.write(source + marshal.dumps(code))
            return code

    # Last but for Python's own, which takes every folder.
    hook = machinery.FileFinder.path_hook(
        (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
        (Loader, machinery.SOURCE_SUFFIXES),
        (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
    )
    sys.path_hooks.insert(-1, hook)
    sys.path_importer_cache.clear()
