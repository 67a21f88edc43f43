"""Starting processes under a real mpiexec: the one in $MPIEXEC, or beside Python, or on the path."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]

# Open MPI's names, versions 4 and 5, for more ranks than cores. MPICH ignores them.
ENVIRONMENT = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONPATH": str(ROOT),
}


def mpiexec(ranks):
    if chosen := os.environ.get("MPIEXEC"):
        return [*shlex.split(chosen), "-n", str(ranks)]
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    program = shutil.which("mpiexec", path=search)
    assert program, "these tests need mpiexec; the extra `mpich` brings one"
    return [program, "-n", str(ranks)]


def run_on(ranks, *arguments, timeout=300):
    """Run Python with these arguments on so many ranks. A job that hangs is ended."""
    command = [*mpiexec(ranks), sys.executable, *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        command, cwd=ROOT, env=os.environ | ENVIRONMENT, text=True, **pipes
    ) as job:
        try:
            output, errors = job.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            job.terminate()  # mpiexec passes this on to the ranks, unlike a kill
            raise
    return subprocess.CompletedProcess(command, job.returncode, output, errors)
