"""Jobs on a host that is short of something, each in a mount namespace of its own."""

import os
import shlex

import pytest

from tests.support.command import mpiexec, python

pytestmark = pytest.mark.skipif(os.geteuid(), reason="needs root")


@pytest.fixture
def launch_after(tmp_path, monkeypatch):
    """Return a function that makes mpiexec run after a shell command."""

    def prepare(command):
        inner = shlex.quote(f'{command} && exec {mpiexec()} "$@"')
        launcher = tmp_path / "mpiexec"
        launcher.write_text(f'#!/bin/sh\nexec unshare --mount sh -c {inner} sh "$@"\n')
        launcher.chmod(0o755)
        monkeypatch.setenv("MPIEXEC", str(launcher))

    return prepare


def test_a_small_dev_shm_means_messages(kanban, launch_after):
    launch_after("mount -t tmpfs -o size=16m tmpfs /dev/shm")
    done = kanban.check("--timing", ranks=4)
    assert all(rank["bytes_sent"] for rank in done.report["timing"]["ranks"])


def test_a_full_disk_loses_neither_the_solve_nor_the_checkpoint(kanban, launch_after, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    room_for_one = f"mount -t tmpfs -o size=6m tmpfs {disk}"
    words = "--checkpoint", disk, "--checkpoint-every", 0
    launch_after(f'{room_for_one} && {mpiexec()} "$@" >/dev/null')  # and then the job runs again

    done = kanban.check(*words, ranks=2)

    first_run, second_run = done.err.split("Resumed from")
    assert "No space left" in first_run and "No space left" in second_run


def test_a_read_only_home_still_works(launch_after, tmp_path):
    (home := tmp_path / "home").mkdir()
    launch_after(f"mount -t tmpfs -o ro tmpfs {home}")
    unset = dict.fromkeys(("XDG_CACHE_HOME", "WAVEFRONT_CACHE_DIR", "NUMBA_CACHE_DIR"), "")
    options = {"ranks": 2, "env": {"HOME": str(home), "TMPDIR": str(tmp_path), **unset}}
    (chain := tmp_path / "chain.csv").write_text("from,to,rate\nup,down,1\ndown,up,3\n")
    words = "-m", "wavefront", "solve", chain, "-p", 'S=? [ "up" ]', "--json"

    first, second = python(*words, **options), python(*words, **options)

    assert first.values == second.values == [pytest.approx(0.75)]
    assert "Compiling" in first.err and "Compiling" not in second.err


def test_a_limit_on_memory_refuses_the_job_once(launch_after):
    launch_after("ulimit -v 4000000")
    words = "-m", "wavefront", "solve", "kanban", "-c", "K=10"

    done = python(*words, ranks=2)

    assert (done.status, done.out, done.err.count("ulimit -v")) == (4, "", 1)
