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


def newest(directory):
    """Return the name of the latest checkpoint, and whether it is whole."""
    path = max(directory.iterdir())
    return path.stem, not path.suffix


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
        processes, number = family(process), chance.randint(2, 8)
        moment = f"checkpoint-{number:06}", run % 2 == 0  # once that is whole, or once it is begun
        wait_until(lambda: newest(directory) >= moment, process)  # noqa: B023
        time.sleep(chance.random() * 0.01)
        kill(processes)
        assert finish(process).status != 0
        in_mid_checkpoint += not newest(directory)[1]

        done = kanban.check("--checkpoint", directory, ranks=chance.choice([None, 2]))

        assert "Resumed from" in done.err and "warning" not in done.err
    assert 0 < in_mid_checkpoint < 20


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
