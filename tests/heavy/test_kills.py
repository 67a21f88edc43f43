"""Jobs that are stopped or killed from outside."""

import os
import random
import signal
import time
from contextlib import suppress

import pytest

from tests.support.command import finish
from tests.support.processes import alive, family, wait_until


def saved(directory):
    return any(directory.glob("checkpoint-??????"))


def drafting(directory):
    """Tell whether a checkpoint is being written, and not just an old one deleted."""
    return max(directory.iterdir()).suffix == ".draft"


def kill(processes):
    for pid in reversed(processes):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def test_twenty_killed_runs_resume_to_the_same_bits(kanban, tmp_path):
    chance, in_mid_checkpoint = random.Random(0), 0
    for run in range(20):
        directory = tmp_path / str(run)
        words = "--checkpoint", directory, "--checkpoint-every", 0
        process = kanban.start(*words, ranks=chance.choice([None, 2, 3]))
        wait_until(lambda: saved(directory), process)  # noqa: B023
        processes, number = family(process), f"checkpoint-{chance.randint(1, 12):06}"
        wait_until(lambda: max(directory.iterdir()).name >= number, process)  # noqa: B023
        time.sleep(chance.random() * 0.02)
        kill(processes)
        assert finish(process).status != 0
        in_mid_checkpoint += drafting(directory)

        done = kanban.check("--checkpoint", directory, ranks=chance.choice([None, 2]))

        assert "Resumed from" in done.err and "warning" not in done.err
    assert in_mid_checkpoint >= 2


@pytest.mark.parametrize("victim", [-1, -3], ids=["last", "first"])
def test_killing_one_rank_ends_the_job_within_seconds(kanban, victim, tmp_path):
    process = kanban.start("--checkpoint", tmp_path, "--checkpoint-every", 0, ranks=3)
    wait_until(lambda: saved(tmp_path), process)
    processes = family(process)

    kill([processes[victim]])

    wait_until(lambda: not any(map(alive, processes)), seconds=10)
    assert finish(process).status != 0
    assert "Resumed from" in kanban.check("--checkpoint", tmp_path).err


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
@pytest.mark.parametrize("target", [0, -1], ids=["launcher", "rank"])
def test_a_signal_saves_the_job_even_while_it_is_built(kanban, target, number, tmp_path):
    directory = tmp_path / "saved"
    process = kanban.start("--checkpoint", directory, ranks=2)
    wait_until(directory.exists, process)

    os.kill(family(process)[target], number)

    done = finish(process)
    assert (done.status, done.out, done.err.count(number.name)) == (75, "", 1)
    assert "Resumed from" in kanban.check("--checkpoint", directory).err
