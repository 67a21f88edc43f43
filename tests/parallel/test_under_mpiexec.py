import pytest

from tests.support.command import ROOT, python
from wavefront.parallel.mpi import launch

PROLOGUE = """
import os, signal
from wavefront.parallel.mpi.job import Job
job = Job.of()
def die(job):
    if job.rank == 1:
        os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.longest
def test_on_five_ranks():
    folder = "tests/parallel/on_five_ranks"
    plugins = (f"-pno:{name}" for name in ("cacheprovider", "hypothesispytest", "xdist"))
    words = ("-m", "pytest", "--with-mpi", "-qx", *plugins, "--confcutdir", folder, folder)
    done = python(*words, ranks=5, cwd=ROOT, env={"OPENBLAS_NUM_THREADS": "1"})
    assert done.status == 0, done.out + done.err
    assert "passed" in done.out
    assert "skipped" not in done.out


@pytest.mark.parametrize(
    "script", ["job.lead(lambda: 1 / 0)", "job.lead(lambda: None) if job.rank == 0 else 1 / 0"]
)
def test_an_uncaught_error_ends_all_ranks_with_one_message(script):
    done = python("-c", PROLOGUE + script, ranks=2)
    assert done.status != 0
    assert done.err.count("ZeroDivisionError") == 1


def test_killing_one_rank_ends_the_job():
    done = python("-c", PROLOGUE + "job.lead(lambda: job.call(2, die)); print(6 * 'on')", ranks=2)
    assert done.status != 0
    assert 6 * "on" not in done.out


def test_a_lone_process_loads_no_mpi():
    script = "import sys; print(job.lead(lambda: job.size), 'mpi4py' in sys.modules)"
    assert python("-c", PROLOGUE + script).out == "1 False\n"


def test_lone_ranks_of_a_foreign_launcher_are_explained():
    foreign = {"MV2_COMM_WORLD_SIZE": "4", "MV2_COMM_WORLD_RANK": "0"}
    done = python("-c", PROLOGUE, env=foreign)
    assert "InputError: MVAPICH's launcher started 4 processes, but each is alone" in done.err


def test_a_missing_mpi_library_is_explained():
    launched = {"PMI_SIZE": "2", "PMI_RANK": "0"}
    done = python("-c", "import sys; sys.modules['mpi4py'] = None" + PROLOGUE, env=launched)
    assert "InputError: this process is one of several ranks, but no MPI library" in done.err


@pytest.mark.parametrize(
    ("variables", "options", "lacks"),
    [
        (["PMIX_RANK"], "--with-pm=hydra", True),
        (["PMIX_RANK"], "--with-pmix=/usr", False),
        (["PMIX_RANK", "PMI_RANK"], "--with-pm=hydra", False),
    ],
)
def test_an_mpich_that_would_abort_under_pmix_is_recognised(variables, options, lacks, monkeypatch):
    for variable in variables:
        monkeypatch.setenv(variable, "0")
    assert launch._lacks_pmix(f"MPICH Version: 4.2\nMPICH configure: {options}") == lacks
