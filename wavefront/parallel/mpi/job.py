"""The MPI ranks that work together. Rank 0 runs the program, and the others serve its commands.

A command goes down a tree of ranks and the replies come back up, so each is also a barrier.
"""

from __future__ import annotations

import os
import pickle
import signal
import socket
import threading
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from wavefront.errors import InputError, WavefrontError
from wavefront.parallel.mpi import ancestry, launch, pools
from wavefront.parallel.mpi.failures import (
    Failure,
    end_job_on_uncaught_errors,
    lockstep,
    on_all_ranks,
)
from wavefront.parallel.mpi.signals import STOPS, Signals, dying_of_ctrl_c
from wavefront.parallel.mpi.timing import Timing
from wavefront.util.locks import exclusive

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from wavefront.parallel.mpi.channel import Channel

Result = TypeVar("Result")

COMMAND, REPLY, SIGNAL = range(3)  # tags
BRANCHES = 8


class Job:
    """All the ranks of a run, or a lone process, as one of them sees it."""

    def __init__(self, channel: Channel | None, chores: Iterable[None] = ()) -> None:
        self._channel = channel
        self.rank, self.size = (channel.rank, channel.size) if channel else (0, 1)
        self.library = launch.library() if channel else None
        self.hosts = channel.host_names if channel else [socket.gethostname()]
        self.host_numbers = channel.host_numbers if channel else [0]  # equal if memory is shared
        self.usable = channel.usable if channel else 1  # the later ranks lack cores
        self.signals = Signals()
        self.timing = Timing()
        self.engine_seconds = 0.0
        self.workers: dict[int, Any] = {}  # this rank's `Worker` for each engine
        self.abandoned: list[Callable[[], None]] = []  # clean-up that the garbage collector left
        self.checkpointer: Any = None  # set within `checkpointed`
        self.recorder: Any = None  # a `Recorder`, which then runs a lone process's commands
        self._process, self._owner = os.getpid(), threading.current_thread()
        self._leading = self._commanded = False
        self._relayed = 0  # signals sent, or on rank 0 received, during this call of `lead`
        self._chores = iter(chores if channel and channel.has_core else ())

    @staticmethod
    def alone() -> Job:
        """Return a job of this process only, which needs no MPI."""
        return Job(None)

    @staticmethod
    def of(comm: Intracomm | None = None, chores: Iterable[None] = ()) -> Job:
        """Collective: return the job of a communicator, or else of all ranks that were launched.

        A rank with a core to itself steps through `chores` while it waits for its first work.
        """
        with dying_of_ctrl_c() if comm is None and launch.is_one_of_several() else nullcontext():
            return Job._joined(comm, chores)

    @staticmethod
    def _joined(comm: Intracomm | None, chores: Iterable[None]) -> Job:
        with exclusive(Job):
            chosen = launch.world() if comm is None else comm
        if chosen is None:
            return Job.alone()
        from mpi4py import MPI

        from wavefront.parallel.mpi.channel import Channel

        if not isinstance(chosen, MPI.Intracomm) or chosen == MPI.COMM_NULL:
            raise InputError(f"comm must be an mpi4py communicator of this rank, not {comm!r}")
        if chosen.size == 1:  # without a channel, its chains can be copied, and used by any thread
            lone = Job.alone()
            lone.library = launch.library()
            return lone
        _require_together(chosen.size, not ancestry.is_forked())
        with exclusive(Job):
            key = _job_key()
        with exclusive(chosen.handle):
            if not isinstance(job := chosen.Get_attr(key), Job):
                job = Job(Channel(chosen), chores)
                if chosen == MPI.COMM_WORLD:
                    job._owner = threading.main_thread()
                chosen.Set_attr(key, job)
                if comm is None:
                    end_job_on_uncaught_errors(job.rank)
        return job

    @property
    def channel(self) -> Channel:
        assert self._channel, "a lone process has no channel"
        return self._channel

    @property
    def replaying(self) -> bool:
        """Whether the job is still catching up with its checkpoint."""
        return self.checkpointer is not None and bool(self.checkpointer.journal.replaying)

    def lead(self, action: Callable[..., Result], *arguments: Any) -> Result:
        """Collective: run an action on rank 0. Its result or its exception reaches every rank.

        A lone process runs one action at a time, from any thread.
        """
        if self.size > 1:
            _require_together(self.size, os.getpid() == self._process)
        with exclusive(self):
            if self.size == 1 or self._leading:
                return action(*arguments)
            self.signals.interrupted, self._relayed = False, 0
            with self.signals.watching(signal.SIGINT):
                outcome = self._serve() if self.rank else self._direct(action, arguments)
        if isinstance(outcome, Failure):
            raise on_all_ranks(outcome.error)
        return outcome

    def call(
        self,
        ranks: int,
        function: Callable[..., Result],
        *arguments: Any,
        own: tuple[Any, ...] | None = None,
    ) -> list[Result]:
        """Run ``function(job, *arguments)`` on the first ranks, and return their results.

        Rank 0 takes its `own` arguments, if given. The exception of the lowest rank is raised.
        """
        if ranks == 1:
            return [function(self, *(own or arguments))]
        if not self._leading:
            raise RuntimeError("the other ranks serve only within Job.lead")
        command = pickle.dumps((ranks, function, arguments), pickle.HIGHEST_PROTOCOL)
        deferring, self.signals.deferring = self.signals.deferring, True
        replies = self._execute(ranks, command, function, own or arguments)
        self.signals.deferring = deferring
        results = [replies[rank] for rank in range(ranks)]
        for result in results:
            if isinstance(result, Failure):
                raise result.error
        if self.signals.interrupted and not deferring:
            self.signals.deferring = True  # the clean-up may need commands
            raise KeyboardInterrupt
        return results

    def heed_signals(self) -> None:
        """Note the signals that other ranks have got; raise KeyboardInterrupt for Ctrl-C."""
        if self._leading:
            while self.channel.waiting(SIGNAL):
                self._receive_signal()
            if self.signals.interrupted:
                raise KeyboardInterrupt

    def timings(self) -> list[Timing]:
        """Return each rank's record since the job was formed. Call it within `lead`."""
        return [
            replace(timing, waiting=max(self.engine_seconds - timing.compute, 0.0))
            for timing in self.call(self.size, attrgetter("timing"))
        ]

    def _direct(self, action: Callable[..., Any], arguments: Any) -> Any:
        self._leading = True
        try:
            try:
                self.signals.deferring = False
                if set(self.call(self.size, _caller)) not in ({"owner"}, {"sole worker"}):
                    raise _apart(self.size, "several threads may call in another order on each")
                outcome = action(*arguments)
            finally:
                self.signals.deferring = True
            pickled = pickle.dumps(outcome, pickle.HIGHEST_PROTOCOL)
        except BaseException as error:
            outcome, pickled = Failure(error), pickle.dumps(Failure.of(error, 0))
        with lockstep(self.channel.comm):
            relayed = sum(self.call(self.size, _dismiss)[1:])
            while self._relayed < relayed:  # or a later action would get them
                self._receive_signal()
            self.channel.send(self._children(self.size), pickled, COMMAND)
        self._leading = False
        return outcome

    def _serve(self) -> Any:
        channel, parent = self.channel, (self.rank - 1) // BRANCHES
        with lockstep(channel.comm):
            function = None
            while function is not _dismiss:
                command = channel.receive(parent, COMMAND, idle=self._idle)
                ranks, function, arguments = pickle.loads(command)
                replies = self._execute(ranks, command, function, arguments)
                channel.send([parent], pickle.dumps(replies, pickle.HIGHEST_PROTOCOL), REPLY)
                self._commanded = True
            pickled = channel.receive(parent, COMMAND)
            channel.send(self._children(self.size), pickled, COMMAND)
        return pickle.loads(pickled)

    def _execute(self, ranks: int, command: Any, function: Any, arguments: Any) -> dict[int, Any]:
        """Pass a command on and carry it out. Return the replies of this branch of the tree."""
        channel, children = self.channel, self._children(ranks)
        with lockstep(channel.comm):
            if children:
                channel.send(children, command, COMMAND)
            try:
                replies = {self.rank: function(self, *arguments)}
            except BaseException as error:
                replies = {self.rank: Failure.of(error, self.rank) if self.rank else Failure(error)}
            for child in children:
                replies |= pickle.loads(channel.receive(child, REPLY))
        return replies

    def _children(self, ranks: int) -> range:
        first = self.rank * BRANCHES + 1
        return range(first, min(first + BRANCHES, ranks))

    def _idle(self) -> None:
        # The first command comes at once, and rank 0 must not wait for a chore before it starts.
        if self._commanded and not self.workers and not self.channel.waiting(COMMAND):
            next(self._chores, None)
        while self.signals.noted:
            self.channel.post(0, SIGNAL, bytes([self.signals.noted.pop()]))
            self._relayed += 1

    def _receive_signal(self) -> None:
        deferring, self.signals.deferring = self.signals.deferring, True
        self.signals.note(self.channel.receive(None, SIGNAL)[0])
        self._relayed += 1
        self.signals.deferring = deferring


def watch_stops(job: Job) -> None:
    """Note a batch system's signals. It is here so that a rank without work need not load more."""
    job.signals.watch(*STOPS)


def unwatch_stops(job: Job) -> None:
    """Undo `watch_stops`."""
    job.signals.unwatch(*STOPS)


def _require_together(ranks: int, in_process: bool) -> None:
    """Refuse, before any message is sent, a call that the other ranks could not match."""
    from mpi4py import MPI

    if not in_process:
        raise _apart(ranks, "a forked process is none of them")
    if pools.in_pool() and ranks > pools.fellow_workers():
        raise _apart(ranks, "in a pool of mpi4py.futures they run different tasks")
    if MPI.Query_thread() < MPI.THREAD_SERIALIZED and not MPI.Is_thread_main():
        raise _apart(ranks, "MPI was started for its main thread only")


def _apart(ranks: int, cause: str) -> WavefrontError:
    return WavefrontError(
        f"a chain that is spread over {ranks} ranks needs all of them in each call, but {cause}. "
        "For a chain of this process alone, make it with comm=MPI.COMM_SELF"
    )


def _caller(job: Job) -> Literal["owner", "sole worker", "one of several"]:
    """Tell which thread calls. Only in the first two cases is its match on other ranks known."""
    own = threading.current_thread()
    if own is job._owner:
        return "owner"
    # Libraries keep daemons in the background, which are no part of a pool of other threads.
    workers = {each for each in threading.enumerate() if own.daemon or not each.daemon}
    return "sole worker" if workers - {threading.main_thread()} == {own} else "one of several"


def _dismiss(job: Job) -> int:
    return job._relayed


@cache
def _job_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()
