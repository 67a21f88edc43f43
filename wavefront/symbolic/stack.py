"""A large stack for compiled code that recurses. A thread's own may be small."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future

from wavefront.util.locks import exclusive

_ROOM = 2**25  # bytes


def on_large_stack(function: Callable[..., int], *arguments: int) -> int:
    """Call the function here if this is the main thread, else in a thread that has the room."""
    if threading.current_thread() is threading.main_thread():
        return function(*arguments)
    # Not an executor, which needs a lock that a waiting fork may hold.
    outcome = Future[int]()

    def run() -> None:
        try:
            outcome.set_result(function(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    with exclusive(threading.stack_size):  # which holds for the whole process
        former = threading.stack_size(_ROOM)
        try:
            threading.Thread(target=run).start()
        finally:
            threading.stack_size(former)
    return outcome.result()
