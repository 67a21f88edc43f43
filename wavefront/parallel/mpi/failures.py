"""Carrying an exception to the other ranks, and ending the job where that cannot be done."""

from __future__ import annotations

import os
import pickle
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import TYPE_CHECKING, NamedTuple

from wavefront.errors import WavefrontError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_ON_ALL_RANKS = "_wavefront_on_all_ranks"


class Failure(NamedTuple):
    """An exception, sent in place of the result that a rank could not give."""

    error: BaseException

    @staticmethod
    def of(error: BaseException, rank: int) -> Failure:
        """Copy an exception as far as it can be pickled. A fault keeps its traceback as a note."""
        try:
            copy = pickle.loads(pickle.dumps(error))
        except Exception:
            kind = type(error) if isinstance(error, WavefrontError) else RuntimeError
            copy = kind(str(error) if kind is type(error) else repr(error))
        if isinstance(error, Exception) and not isinstance(error, WavefrontError):
            frames = "".join(traceback.format_tb(error.__traceback__))
            copy.add_note(f"On rank {rank}:\n{frames}".rstrip())
        return Failure(copy)


def on_all_ranks(error: BaseException) -> BaseException:
    """Mark an exception that every rank raises."""
    setattr(error, _ON_ALL_RANKS, True)
    return error


@contextmanager
def lockstep(comm: Intracomm) -> Iterator[None]:
    """Guard a stretch in which others wait for this rank: a failure there ends the job."""
    try:
        yield
    except BaseException:
        print(f"Rank {comm.rank} failed, so the job ends:", file=sys.stderr)
        traceback.print_exc()
        sys.stderr.flush()
        comm.Abort(1)


def end_job_on_uncaught_errors(rank: int) -> None:
    """Report an error of all ranks once, and let that of one rank end the others."""
    from mpi4py.run import set_abort_status

    report, pid = sys.excepthook, os.getpid()

    def hook(kind: type[BaseException], error: BaseException, frames: TracebackType | None) -> None:
        shared = getattr(error, _ON_ALL_RANKS, False)
        if rank == 0 or not shared:
            report(kind, error, frames)
        if not shared and os.getpid() == pid:  # a forked child's error is its own
            set_abort_status(error)

    sys.excepthook = hook
