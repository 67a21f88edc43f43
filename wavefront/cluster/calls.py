"""Recording the calls that a real solve makes of its engine, and the work between them."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numba.core.event import Event, Listener, install_listener

from wavefront.kernels.operator import Operator
from wavefront.matrix.space import StateSpace
from wavefront.parallel.shipping import Packer
from wavefront.parallel.worker import Worker
from wavefront.schedule.plan import VALUE_BYTES, Pass

_MOST_PASSES, _MOST_CALLS = 400, 2000  # a longer solve goes on much as it began
_FEW = 0.01  # of the states; so few values are no more in a larger chain


class Call(NamedTuple):
    """One command to the ranks. A "blockwise" one reads no neighbours; a "collective" one does."""

    kind: Pass | Literal["blockwise", "collective"]
    seconds: float
    passes: int = 0  # sweeps, or 1 for a product
    block_bytes: float = 0.0  # that pass through the first rank, for each block
    state_bytes: float = 0.0  # and for each state


class Stopwatch(Listener):
    """This thread's processor time, without that for compiling or loading kernels."""

    def __init__(self) -> None:
        self.seconds, self._locks = 0.0, 0

    @contextmanager
    def running(self) -> Iterator[None]:
        self.seconds -= time.thread_time()
        try:
            with install_listener("numba:compiler_lock", self):
                yield
        finally:
            self.seconds += time.thread_time()

    def on_start(self, event: Event) -> None:
        self._locks += 1
        if self._locks == 1:
            self.seconds += time.thread_time()

    def on_end(self, event: Event) -> None:
        self._locks -= 1
        if not self._locks:
            self.seconds -= time.thread_time()


@dataclass(frozen=True)
class Pilot:
    """What a real solve did on one rank of this machine."""

    states: int
    transitions: int
    calls: list[Call]
    finished: bool
    between_seconds: float  # outside the calls, once the chain is built
    operator_seconds: float  # to make one `Operator`
    operators: float  # all that its tasks held, in the bytes of one
    name: str = ""  # of its chain, beside the one that is planned
    borrowed: bool = False  # it is of another model

    @property
    def passes(self) -> int:
        return sum(call.passes for call in self.calls)


class _Enough(BaseException):
    """The pilot has shown its pattern. No handler of ordinary errors may swallow this."""


@dataclass
class Recorder:
    """Runs a lone process's commands in place of `Workers`, and notes each."""

    space: StateSpace
    calls: list[Call] = field(default_factory=list)
    _held: int = 0  # bytes
    _stopped: bool = False

    def __post_init__(self) -> None:
        self._packer = Packer(self.space.layout)

    def record(self, solve: Callable[[], object]) -> Pilot:
        """Run a solve, whose job has this recorder, for its first few hundred sweeps."""
        with (making := Stopwatch()).running():
            nbytes = Operator(self.space.rates.transposed()).nbytes
        with suppress(_Enough), (whole := Stopwatch()).running():
            solve()
        between = max(whole.seconds - sum(call.seconds for call in self.calls), 0.0)
        size = self.space.layout.states, int(self.space.transitions)
        first_rank = between, making.seconds, self._held / nbytes
        return Pilot(*size, self.calls, not self._stopped, *first_rank)

    def run(
        self, kind: Pass | None, method: Callable[..., Any], worker: Worker, arguments: Any
    ) -> Any:
        """Return ``method(worker, *arguments)``. A sweep or a product has a `kind`."""
        # The solve is freeing its vectors, or works on a small part, as if between calls.
        if self._stopped or worker.layout is not self.space.layout:
            return method(worker, *arguments)
        if len(self.calls) >= _MOST_CALLS or sum(c.passes for c in self.calls) >= _MOST_PASSES:
            self._stopped = method is not Worker.free
            if self._stopped:
                raise _Enough
        with (watch := Stopwatch()).running():
            reply = method(worker, *arguments)
        if kind or method in (Worker.each, Worker.collective):
            self._packer.pack(arguments[0], self._hold)
        call, layout = Call(kind or "blockwise", watch.seconds), worker.layout
        if kind:
            figures = arguments[2]
            call = call._replace(passes=len(figures), block_bytes=figures.nbytes / layout.blocks)
        elif isinstance(reply, np.ndarray) and method is Worker.each:
            call = call._replace(block_bytes=reply.nbytes / layout.blocks)
        elif method is Worker.collective:
            call = call._replace(kind="collective")
        elif method in (Worker.read, Worker.write):
            share = (
                len(arguments[1] if method is Worker.read else arguments[0][0][0]) / layout.states
            )
            call = Call("blockwise", 0.0, state_bytes=VALUE_BYTES * share * (share > _FEW))
        self.calls.append(call)
        return reply

    def _hold(self, key: int, item: Any) -> None:
        self._held += getattr(item, "nbytes", 0)
