"""Locks between threads, which also keep a process from forking while another thread works.

A forked child has only the thread that forked. Another one's half-done work would stay half done
there, and the locks that it held, of imports, of numba and of `cached_property`, held for ever.
"""

from __future__ import annotations

import logging  # noqa: F401  Its hook takes a lock before a fork; ours, registered later, goes first.
import os
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from wavefront.errors import WavefrontError


class _ForkSafeLocks:
    """A reentrant lock for each resource. A fork waits until other threads hold none."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._holders: dict[Hashable, int] = {}  # the thread that has each resource
        self._forks = 0  # waiting; they go before new work, or a busy thread could starve them
        self._forked_midway = False

    @contextmanager
    def exclusive(self, resource: Hashable) -> Iterator[None]:
        """Keep other threads from the resource, and from forking. A thread may nest these."""
        me = threading.get_ident()
        if self._forked_midway:
            raise WavefrontError(
                "this process was forked while another thread was within a call of Wavefront; "
                'start it by multiprocessing\'s method "spawn"'
            )
        if self._holders.get(resource) == me:
            yield
            return
        try:
            with self._changed:
                nested = me in self._holders.values()
                self._changed.wait_for(
                    lambda: resource not in self._holders and (nested or not self._forks)
                )
                self._holders[resource] = me
            yield
        finally:
            with self._changed:
                if self._holders.get(resource) == me:
                    del self._holders[resource]
                self._changed.notify_all()

    def before_fork(self) -> None:
        with self._changed:
            self._forks += 1
            # From within a call, waiting could be for a thread that waits for this one.
            if threading.get_ident() not in self._holders.values():
                self._changed.wait_for(lambda: not self._holders)

    def in_parent(self) -> None:
        with self._changed:
            self._forks -= 1
            self._changed.notify_all()

    def in_child(self) -> None:
        self._changed, self._forks = threading.Condition(), 0
        # Python forks even if Ctrl-C has ended the wait.
        self._forked_midway |= bool(set(self._holders.values()) - {threading.get_ident()})


_locks = _ForkSafeLocks()
exclusive = _locks.exclusive
os.register_at_fork(
    before=_locks.before_fork, after_in_parent=_locks.in_parent, after_in_child=_locks.in_child
)
