"""Running `solve` with checkpoints."""

from __future__ import annotations

import argparse
from collections.abc import Callable

from wavefront.api.study import Study
from wavefront.errors import InputError
from wavefront.parallel.mpi.job import Job


def run_resumable(
    action: Callable[[], None], arguments: argparse.Namespace, job: Job, study: Study
) -> None:
    """Run the job, with checkpoints if it was asked to. It may be started a second time."""
    every = arguments.checkpoint_every
    if arguments.checkpoint is None:
        if every is not None:
            raise InputError("--checkpoint-every needs --checkpoint DIR")
        return action()
    from wavefront.checkpoint.resuming import checkpointed
    from wavefront.cli.identity import Identity

    identity = Identity.of(arguments, study)
    checkpointed(job, action, arguments.checkpoint, identity.digest(), every, identity)
