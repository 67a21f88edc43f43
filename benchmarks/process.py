"""Running a command while measuring its time and memory."""

from __future__ import annotations

import os
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

_SAMPLE = 0.2  # seconds between looks at the memory


@dataclass(frozen=True)
class Run:
    """The time, the peak memory and the output of a command."""

    seconds: float
    peak: int  # bytes over all its processes; Linux only
    output: str | None  # None if it was stopped
    status: int
    errors: str

    @property
    def answered(self) -> bool:
        return self.output is not None and not self.status


def run(
    command: Sequence[str],
    limit: float | None = None,
    folder: Path | None = None,
    may_fail: bool = False,
) -> Run:
    """Run a command, and stop it after `limit` seconds. Unless it may fail, that ends it all."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        shared, start = _shared(), time.perf_counter()
        process = subprocess.Popen(
            command, stdout=output, stderr=errors, cwd=folder, start_new_session=True
        )
        peak, done = [0], threading.Event()

        def watch() -> None:
            while not done.wait(_SAMPLE):
                peak[0] = max(peak[0], _resident(process.pid) + _shared() - shared)

        def stop() -> None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)

        threading.Thread(target=watch, daemon=True).start()
        timer = threading.Timer(limit or threading.TIMEOUT_MAX, stop)
        timer.start()
        try:
            status = process.wait()
            seconds = time.perf_counter() - start
        finally:
            timer.cancel()
            done.set()
            stop()
        output.seek(0)
        errors.seek(0)
        if limit and seconds >= limit:
            return Run(seconds, peak[0], None, status, errors.read())
        if status and not may_fail:
            said = (output.read() + errors.read())[-2000:]
            raise SystemExit(f"{' '.join(command)} ended with status {status}:\n{said}")
        return Run(seconds, peak[0], output.read(), status, errors.read())


def _resident(root: int) -> int:
    """Add up the private memory of a process tree, and its libraries once."""
    private = libraries = 0
    with suppress(psutil.Error):
        for process in (parent := psutil.Process(root), *parent.children(recursive=True)):
            with suppress(OSError, KeyError):
                lines = Path("/proc", str(process.pid), "status").read_text().splitlines()
                status = dict(line.split(":", 1) for line in lines)
                private += int(status["RssAnon"].split()[0])
                libraries = max(libraries, int(status["RssFile"].split()[0]))
    return 1024 * (private + libraries)


def _shared() -> int:
    """Return the machine's shared memory, which holds the ranks' windows."""
    return getattr(psutil.virtual_memory(), "shared", 0)
