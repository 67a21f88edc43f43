"""Finding out how this process was started, and starting MPI if it is one of several."""

from __future__ import annotations

import logging
import os
import shutil
import sys
import threading
import warnings
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from wavefront.errors import InputError
from wavefront.parallel.mpi import ancestry
from wavefront.parallel.mpi.pools import in_pool

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

SHARED_FOLDER = "/dev/shm"

_ALONE = "WAVEFRONT_ALONE"  # if set, this process is no rank, whatever launched it
_UCX_SHARED = 2**24  # bytes a rank there, with which UCX surely starts
_THREADS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class _Launcher(NamedTuple):
    """A program that starts ranks, and the environment variables in which it numbers them."""

    name: str
    rank: str
    size: str


# An mpiexec inside a batch job may start its daemons by srun, so srun comes after it.
_LAUNCHERS = (
    _Launcher("Open MPI's mpiexec", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    _Launcher("an MPICH-style launcher", "PMI_RANK", "PMI_SIZE"),
    _Launcher("MVAPICH's launcher", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    _Launcher("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_RANKS_OF_UNKNOWN_SIZE = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID", "ALPS_APP_PE")
_VARIABLES = (*(name for each in _LAUNCHERS for name in each[1:]), *_RANKS_OF_UNKNOWN_SIZE)


def limit_threads() -> None:
    """Give BLAS one thread, since ranks fill the cores and thread counts can change its bits.

    This only works before NumPy is imported.
    """
    os.environ.update(dict.fromkeys(_THREADS, "1"))


def cores() -> set[int]:
    """Return the cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def claim_rank() -> None:
    """If this process is a rank, keep those that it starts from taking themselves for it."""
    if _launched():
        ancestry.claim(_VARIABLES)


def launched_rank() -> int:
    """Return the rank that the launcher gave this process, even if MPI knows nothing of it."""
    if _works_alone():
        return 0
    launcher = _launcher()
    return _number(*([launcher.rank] if launcher else _RANKS_OF_UNKNOWN_SIZE)) or 0


def is_one_of_several() -> bool:
    """Tell whether a launcher started this process as a rank with others."""
    launcher = _launcher()
    return _launched() and not (launcher and _number(launcher.size) == 1) and not _works_alone()


def world() -> Intracomm | None:
    """Return the communicator of all ranks, or None where the caller works alone."""
    launcher = _launcher()
    expected = _number(launcher.size) if launcher else None
    several = is_one_of_several()
    if not (several or ("mpi4py.MPI" in sys.modules and not _works_alone())):
        return None
    if threading.current_thread() is not threading.main_thread():
        if several:
            _warn_of_thread()
        return None
    _spare_shared_folder()
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:  # a foreign launcher could make the import abort
            mpi4py.rc(initialize=False, finalize=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # of a mismatch, which is told below
            from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            "this process is one of several ranks, but no MPI library can be loaded "
            f"({str(error).splitlines()[0]}). Load your cluster's MPI module, or install "
            "Wavefront with its extra `mpich`"
        ) from None
    if not MPI.Is_initialized():
        if _lacks_pmix(MPI.Get_library_version()):
            raise _mismatch(launcher, expected, "they cannot join")
        MPI.Init_thread()
    if expected and expected > 1 and MPI.COMM_WORLD.size == 1:
        raise _mismatch(launcher, expected, "each is alone in its MPI world")
    return MPI.COMM_WORLD


def library() -> str:
    """Name the MPI library in use."""
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def _works_alone() -> bool:
    """Tell whether this is a rank's child or a member of a pool, or else has no ranks to join."""
    if in_pool() or os.environ.get(_ALONE, "0") not in ("", "0"):
        return True
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized():
        if mpi.Is_finalized() or ancestry.is_forked():
            return True
        if mpi.COMM_WORLD.size > 1:
            return False
    return _launched() and (_within_plain_task() or ancestry.is_child(_VARIABLES))


def _within_plain_task() -> bool:
    """Tell whether a task of srun started this process, in a step that offers no MPI.

    Intel's library can join the tasks even then, through the PMI library that it is given.
    """
    launcher, task = _launcher(), _number("SLURM_TASK_PID")
    joinable = _number(*_RANKS_OF_UNKNOWN_SIZE) is not None or "I_MPI_PMI_LIBRARY" in os.environ
    return bool(
        launcher and launcher.name == "srun" and not joinable and task not in (None, os.getpid())
    )


@cache
def _warn_of_thread() -> None:
    logging.getLogger("wavefront").warning(
        "A chain that is not made in the main thread is not spread over the ranks: each solves "
        "its own. To spread it, give the thread a communicator of its own, by comm=."
    )


def _lacks_pmix(version: str) -> bool:
    """Tell whether the launcher speaks only PMIx, and the library is an MPICH built without it."""
    needed = _number("PMIX_RANK") is not None and _number("PMI_RANK", "PMI_ID") is None
    return needed and "MPICH configure:" in version and "pmix" not in version.lower()


def _mismatch(launcher: _Launcher | None, size: int | None, symptom: str) -> InputError:
    return InputError(
        f"{launcher.name if launcher else 'a launcher'} started {size or 'several'} processes, "
        f"but {symptom}: mpi4py loaded {library()}, which that launcher does not belong to. Use "
        "the mpiexec of that library, give srun the --mpi option that suits it, or point "
        f"MPI4PY_LIBMPI to the launcher's own library. For separate solves, set {_ALONE}=1"
    )


def _spare_shared_folder() -> None:
    """UCX, under MPI, crashes in a container's small /dev/shm. It can use System V memory."""
    neighbours = _number("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE") or 1
    with suppress(OSError):
        if shutil.disk_usage(SHARED_FOLDER).total < neighbours * _UCX_SHARED:
            os.environ.setdefault("UCX_TLS", "^posix")


def _launched() -> bool:
    return _launcher() is not None or _number(*_RANKS_OF_UNKNOWN_SIZE) is not None


def _launcher() -> _Launcher | None:
    return next((each for each in _LAUNCHERS if _number(each.size) is not None), None)


def _number(*variables: str) -> int | None:
    values = (os.environ.get(variable, "") for variable in variables)
    return next((int(value) for value in values if value.isdecimal()), None)
