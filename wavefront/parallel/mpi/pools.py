"""The pools of `mpi4py.futures`, whose ranks run different tasks and so make no call together.

mpi4py tells only a worker's own thread that it is in a pool, so this looks at what threads run.
"""

from __future__ import annotations

import sys
import threading
import traceback
from contextlib import suppress

_CORE = "mpi4py.futures._core"


def in_pool() -> bool:
    """Tell whether this process is a worker, or hands out tasks to ranks of its own world."""
    core = sys.modules.get(_CORE)
    if core is None:
        return False
    if getattr(core, "SharedPool", None):  # python -m mpi4py.futures
        return True
    targets = (getattr(thread, "_target", None) for thread in threading.enumerate())
    if any(getattr(each, "__qualname__", "").startswith("_comm_executor_") for each in targets):
        return True  # the root of an MPICommExecutor
    return any(
        frame.f_globals is vars(core) and frame.f_code.co_name == "server_main_comm"
        for top in sys._current_frames().values()
        for frame, _ in traceback.walk_stack(top)
    )


def fellow_workers() -> int:
    """Count the workers that a task may call together with, its own included."""
    with suppress(RuntimeError):
        return int(sys.modules[_CORE].get_comm_server().size)
    return 1
