"""Finding out how this process was started, and starting MPI if it is one of several."""

from __future__ import annotations

import os
import sys
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from wavefront.errors import InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

SHARED_FOLDER = "/dev/shm"

_UCX_SHARED = 2**24  # bytes a rank there, with which UCX surely starts
_THREADS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class _Launcher(NamedTuple):
    name: str
    rank: str  # environment variables
    size: str


# An mpiexec inside a batch job may start its daemons by srun, so srun comes after it.
_LAUNCHERS = (
    _Launcher("Open MPI's mpiexec", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    _Launcher("an MPICH-style launcher", "PMI_RANK", "PMI_SIZE"),
    _Launcher("MVAPICH's launcher", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    _Launcher("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_RANKS_OF_UNKNOWN_SIZE = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID", "ALPS_APP_PE")


def limit_threads() -> None:
    """Give BLAS one thread, since ranks fill the cores and thread counts can change its bits.

    This only works before NumPy is imported.
    """
    os.environ.update(dict.fromkeys(_THREADS, "1"))


def launched_rank() -> int:
    """Return the rank that the launcher gave this process, even if MPI knows nothing of it."""
    launcher = _launcher()
    return _number(*([launcher.rank] if launcher else _RANKS_OF_UNKNOWN_SIZE)) or 0


def world() -> Intracomm | None:
    """Return the communicator of all ranks, or None for a process that was started alone."""
    launcher = _launcher()
    expected = _number(launcher.size) if launcher else None
    if "mpi4py.MPI" not in sys.modules and (
        expected == 1 or (not launcher and _number(*_RANKS_OF_UNKNOWN_SIZE) is None)
    ):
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


def _lacks_pmix(version: str) -> bool:
    """Tell whether the launcher speaks only PMIx, and the library is an MPICH built without it."""
    needed = _number("PMIX_RANK") is not None and _number("PMI_RANK", "PMI_ID") is None
    return needed and "MPICH configure:" in version and "pmix" not in version.lower()


def _mismatch(launcher: _Launcher | None, size: int | None, symptom: str) -> InputError:
    return InputError(
        f"{launcher.name if launcher else 'a launcher'} started {size or 'several'} processes, "
        f"but {symptom}: mpi4py loaded {library()}, which that launcher does not belong to. Use "
        "the mpiexec of that library, give srun the --mpi option that suits it, or point "
        "MPI4PY_LIBMPI to the launcher's own library"
    )


def _spare_shared_folder() -> None:
    """UCX, under MPI, crashes in a container's small /dev/shm. It can use System V memory."""
    neighbours = _number("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE") or 1
    with suppress(OSError):
        status = os.statvfs(SHARED_FOLDER)
        if status.f_blocks * status.f_frsize < neighbours * _UCX_SHARED:
            os.environ.setdefault("UCX_TLS", "^posix")


def _launcher() -> _Launcher | None:
    return next((each for each in _LAUNCHERS if _number(each.size) is not None), None)


def _number(*variables: str) -> int | None:
    values = (os.environ.get(variable, "") for variable in variables)
    return next((int(value) for value in values if value.isdecimal()), None)
