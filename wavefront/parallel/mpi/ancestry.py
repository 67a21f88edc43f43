"""Telling a rank from a process that a rank has started, which inherits the launcher's variables.

So does a rank behind a wrapper, such as a shell script or `time`. The rank is the first process
in the line from the launcher that imports Wavefront or loads MPI.
"""

from __future__ import annotations

import os
import re
import stat
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress

_CLAIM = "WAVEFRONT_RANK"  # the id of the rank's process, and its `_slot`
# With the rank, these tell a launch from one that a rank makes in turn.
_JOB = ("PMIX_NAMESPACE", "PMI_PORT", "SLURM_JOB_ID", "SLURM_STEP_ID", "PALS_APID")
# A launcher that sets one of these needs no PMI_FD, which may be left from the start of its daemon.
_OTHER_CONNECTIONS = ("PMIX_RANK", "PMI_PORT", "MPIRUN_RSH_LAUNCH")
_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC

_importer = os.getpid()


def claim(variables: Iterable[str]) -> None:
    """Tell later children that this process is the rank that these variables describe."""
    slot = _slot(variables, os.environ, os.getpid())
    if os.environ.get(_CLAIM, "").partition(" ")[2] != slot:
        os.environ[_CLAIM] = f"{os.getpid()} {slot}"


def is_forked() -> bool:
    """Tell whether this process is a copy of another, whose MPI it must not use."""
    with suppress(OSError):  # it may have imported Wavefront only after the fork
        if int(_status(os.getpid())[6]) & _FORKED_WITHOUT_EXEC:
            return True
    return os.getpid() != _importer


def is_child(variables: Iterable[str]) -> bool:
    """Tell whether the rank that these variables describe is an ancestor of this process."""
    slot = _slot(variables, os.environ, os.getpid())
    claimant, _, claimed = os.environ.get(_CLAIM, "").partition(" ")
    multiprocessing = sys.modules.get("multiprocessing")
    return (
        is_forked()
        or (claimed == slot and claimant != str(os.getpid()))
        or (multiprocessing is not None and multiprocessing.parent_process() is not None)
        or _cut_off()
        # Open MPI gives the variables of a rank to a lone process that starts it.
        or os.environ.get("OMPI_MCA_ess") == "singleton"  # noqa: SIM112
        or _below_mpi(variables, slot)
    )


def _slot(variables: Iterable[str], environment: Mapping[str, str], pid: int) -> str:
    """Describe a process's place in a launch. MPICH names no job, but gives each rank a socket."""
    words = [environment.get(name, "") for name in (*variables, *_JOB)]
    with suppress(KeyError, OSError, ValueError):
        descriptor = int(environment["PMI_FD"])
        if not any(name in environment for name in _OTHER_CONNECTIONS):
            file = descriptor if pid == os.getpid() else f"/proc/{pid}/fd/{descriptor}"
            words.append(str(os.stat(file).st_ino))
    return ",".join(words)


def _cut_off() -> bool:
    """Tell whether the socket to the launcher was closed on the way here, as `subprocess` does."""
    descriptor = os.environ.get("PMI_FD", "")
    if not descriptor.isdecimal() or any(name in os.environ for name in _OTHER_CONNECTIONS):
        return False
    with suppress(OSError):  # a socket that Python has since opened there is not inheritable
        mode = os.fstat(int(descriptor)).st_mode
        return not (stat.S_ISSOCK(mode) and os.get_inheritable(int(descriptor)))
    return True


def _below_mpi(variables: Iterable[str], slot: str) -> bool:
    """Tell whether an ancestor in the same slot has loaded MPI. Only Linux shows that."""
    pid = os.getppid()
    with suppress(OSError):
        while True:
            entries = (entry.partition("=") for entry in _read(pid, "environ").split("\0"))
            environment = {name: value for name, _, value in entries}
            if _slot(variables, environment, pid) != slot:
                break
            # A preloaded profiler brings the library into wrappers too.
            library = "" if environment.get("LD_PRELOAD") else r"|/libmpi(ch|_[a-z]+)?\.so"
            if re.search(rf"/mpi4py/MPI\.{library}", _read(pid, "maps")):
                return True
            pid = int(_status(pid)[1])
    return False


def _status(pid: int) -> list[str]:
    """Return the fields of /proc/pid/stat that follow the program's name."""
    return _read(pid, "stat").rpartition(")")[2].split()


def _read(pid: int, name: str) -> str:
    with open(f"/proc/{pid}/{name}", "rb") as file:
        return os.fsdecode(file.read())
