"""Finding and watching the processes of a job that a test has started."""

import time
from contextlib import suppress
from pathlib import Path


def _status(pid):
    """Return the state and the parent of a process."""
    with suppress(OSError):
        state, parent = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[:2]
        return state, int(parent)
    return "X", 0


def alive(pid):
    return _status(pid)[0] not in "XZ"


def family(process):
    """Return the ids of a process and all its descendants, parents first."""
    parents = {int(path.name): _status(path.name)[1] for path in Path("/proc").glob("[0-9]*")}
    found = [process.pid]
    for pid in found:
        found += sorted(child for child, parent in parents.items() if parent == pid)
    return found


def wait_until(condition, process=None, seconds=600):
    """Poll until the condition holds. Fail if the process ends first."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.001)
