"""Watching a long kernel of the direct method, and stopping it.

Such a kernel takes a *meter*: it adds its work to ``meter[DONE]``, and returns soon after
``meter[STOP]`` is set. It runs in a thread, so that the caller is free to report and to be
interrupted. The result does not depend on that.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

import numpy as np

from wavefront.util.arrays import Floats

DONE, STOP = 0, 1
_PERIOD = 0.1  # seconds between reports

Watch = Callable[[str, float], None]  # gets a phase and the share of it that is done; may raise
T = TypeVar("T")


def metered(run: Callable[[Floats], T], total: float, phase: str, watch: Watch | None) -> T:
    """Return ``run(meter)``, whose work comes to about `total`."""
    meter = np.zeros(2)
    if watch is None:
        return run(meter)
    outcome = Future[T]()  # not an executor, which needs a lock that a waiting fork may hold

    def work() -> None:
        try:
            outcome.set_result(run(meter))
        except BaseException as error:
            outcome.set_exception(error)

    watch(phase, 0.0)
    thread = threading.Thread(target=work)
    try:
        thread.start()
        while not wait([outcome], _PERIOD).done:
            watch(phase, min(float(meter[DONE]) / max(total, 1), 1.0))
    finally:
        meter[STOP] = 1
        if thread.is_alive():
            thread.join()
    return outcome.result()
