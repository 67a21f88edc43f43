"""The jobs whose checkpoints release 0.1.0 wrote into this folder.

To write them, run this file from this folder, with commit 3a4f547 on PYTHONPATH.
"""

import signal
import sys

# The options of `solve pair.sm`, and the safe point at which a signal stopped the job.
JOBS = {
    "long-run": (["-c", "N=7", "--method", "gs", "-p", 'S=? [ "full" ]'], 20),
    "time-to-failure": (["--method", "gs", "--anchors", "0", "-p", 'T=? [ F "crowded" ]'], 42),
    "time-bounded": (["--method", "gs", "-p", 'P=? [ F<=8 "full" ]'], 50),
    "long-time": (["--method", "gs", "-p", 'P=? [ F<=64 "full" ]'], 8),
    "study": (["-c", "arrive=1:2", "--method", "gs", "-p", 'S=? [ "full" ]'], 52),
}


def record(name):
    from wavefront.cli.main import main
    from wavefront.parallel.engine import Engine

    words, left = JOBS[name]
    safe_point = Engine.checkpoint

    def counted(engine):
        nonlocal left
        if (left := left - 1) == 0:
            signal.raise_signal(signal.SIGTERM)
        safe_point(engine)

    Engine.checkpoint = counted
    status = main(["solve", "pair.sm", *words, "--checkpoint", f"checkpoints/{name}"])
    Engine.checkpoint = safe_point
    if status != 75:
        sys.exit(f"{name} was not stopped")


if __name__ == "__main__":
    for each in JOBS:
        record(each)
