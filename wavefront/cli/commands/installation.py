"""The command without a name: a check of the installation."""

from __future__ import annotations

import argparse
import math
from collections import Counter

from wavefront.api.session import Session
from wavefront.api.size import Size
from wavefront.checking.result import shown_value
from wavefront.cli import report
from wavefront.display.output import write_output
from wavefront.display.progress import ProgressLine
from wavefront.display.text import table
from wavefront.errors import WavefrontError
from wavefront.language.prism.load import load_model
from wavefront.language.prism.properties import read_property
from wavefront.models import BUNDLED
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Distribution, Settings
from wavefront.util.units import counted
from wavefront.version import __version__

_MODEL, _CARDS, _PROPERTY = "kanban", 4, 'R{"throughput"}=? [ S ]'
_KNOWN = 0.2758897531  # the answer is computed, and then compared with this
_MOST_HOSTS = 8

_NEXT = """\
Next, try:
  wavefront models
  wavefront solve kanban -c K=5
  mpiexec -n 4 wavefront solve model.sm -p 'S=? [ "up" ]' -p 'T=? [ F "down" ]'
  wavefront solve --help"""


def run(arguments: argparse.Namespace, job: Job, progress: ProgressLine) -> None:
    """Print the version and the ranks, and solve a model whose answer is known."""
    library = job.library or "not loaded, since one process needs none; start several by mpiexec"
    rows = [("version", __version__), ("MPI", library), ("ranks", _placement(job))]
    write_output(table(rows))

    model = load_model(BUNDLED[_MODEL].text, _MODEL, {"K": _CARDS})
    # A smaller chain would stay on the first rank, and prove nothing of the others.
    with Session(job, model, Distribution()) as session:
        asked = read_property(_PROPERTY, model.scope)
        (result,) = session.check([asked], Settings(), progress)
        heading = report.heading(f"{_MODEL} (K={_CARDS})", Size.of(session.space))
    progress.clear()
    write_output(f"\n{heading}\n{_PROPERTY}  {shown_value(result)}\n")
    if not result.converged or not math.isclose(result.value or 0, _KNOWN, rel_tol=1e-5):
        raise WavefrontError(f"the installation is faulty: the answer should be {_KNOWN:.6f}")
    write_output(f"The installation works.\n\n{_NEXT}")


def _placement(job: Job) -> str:
    hosts = Counter(job.hosts)
    if len(hosts) == 1:
        return f"{job.size} on {job.hosts[0]}"
    shown = [f"{host} ({ranks})" for host, ranks in hosts.items()][:_MOST_HOSTS]
    more = ", ..." if len(hosts) > _MOST_HOSTS else ""
    return f"{job.size} on {counted(len(hosts), 'host')}: {', '.join(shown)}{more}"
