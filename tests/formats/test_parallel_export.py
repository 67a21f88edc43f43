"""Real ranks write one vector file together."""

import numpy as np

from tests.support.command import python

SCRIPT = """
import sys
import numpy as np
from mpi4py import MPI
from scipy import sparse
from wavefront.explicit.space import from_scipy
from wavefront.explicit.rearranged import rearranged
from wavefront.formats.vectors import Series, export_vectors
from wavefront.matrix.field import Field
from wavefront.parallel.engine import Engine
from wavefront.parallel.mpi.job import Job
from wavefront.schedule import schedule

schedule.RANK_WORK = 1e-3
job = Job.of(MPI.COMM_WORLD)

def export():
    queue = sparse.eye_array(500, k=1) + sparse.eye_array(500, k=-1)
    space = rearranged(from_scipy(queue, initial=200), bfs=True, blocks=20)
    with Engine(job, space.rates) as engine:
        assert len(set(engine.schedule.owner)) == 3
        x = engine.vector(Field.from_array(space.layout, 0.5 ** space.positions(np.arange(500))))
        for path in sys.argv[1:]:
            export_vectors(space, [Series(x)], path, engine.by_block)

job.lead(export)
"""


def test_three_ranks_write_the_users_order(tmp_path):
    outcome = python("-c", SCRIPT, tmp_path / "x.csv", tmp_path / "x.npy", ranks=3)
    assert outcome.status == 0, outcome.err
    rows = "".join(f"{k},{0.5**k:.16e}\n" for k in range(500))
    assert (tmp_path / "x.csv").read_text() == "state,probability\n" + rows
    assert (np.load(tmp_path / "x.npy") == 0.5 ** np.arange(500)).all()
