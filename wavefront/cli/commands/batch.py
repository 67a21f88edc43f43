"""From the options of `plan` to the batch job that runs `solve` with them."""

from __future__ import annotations

import argparse
import dataclasses
import logging
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wavefront.api.size import CutSize, Size
from wavefront.cli.destinations import checkpoint_folder
from wavefront.cli.options import flag
from wavefront.cluster.jobs import BatchJob, script
from wavefront.cluster.placement import Placement
from wavefront.cluster.prediction import Prediction
from wavefront.cluster.profile import SCHEDULERS, Profile
from wavefront.errors import InputError
from wavefront.language.queries import LongRunProbability, LongRunReward, Property, Query, is_timed
from wavefront.matrix.space import StateSpace
from wavefront.measures.bounds.aggregation import multilevel_vectors
from wavefront.measures.bounds.krylov import proof_vectors
from wavefront.measures.transient.krylov.effort import MOST_VECTORS
from wavefront.schedule.plan import VALUE_BYTES
from wavefront.settings import Distribution, Settings, require_between
from wavefront.solvers.policy import is_stiff
from wavefront.util.atomic import replacing
from wavefront.util.memory import peak_memory

_MARGIN = 1.25
_MORE_VECTORS = 8  # allowed for derivatives, and for measures other than long-run ones
_USABLE = 0.9  # of a host's memory: schedulers keep some back
_DISK = 1e8  # bytes a second at which a checkpoint is surely written
_PASSED = (
    *("constants", "properties", "props", "initial", "transposed", "mean_times", "rewards"),
    *("discrete", "sheet"),
    *(field.name for kind in (Settings, Distribution) for field in dataclasses.fields(kind)),
    *("json", "csv", "timing", "export", "at", "export_values", "checkpoint_every"),
)


def check(arguments: argparse.Namespace, profile: Profile) -> None:
    """Refuse now what the job, or writing it, would fail on."""
    if arguments.script is None:
        outputs = "csv", "timing", "export", "export_values"
        for name in ("scheduler", *outputs, "checkpoint", "checkpoint_every"):
            if _words(name, getattr(arguments, name)):
                raise InputError(f"{flag(name)} is for the batch job, and needs --script FILE")
        return
    if _scheduler(arguments, profile) not in SCHEDULERS:
        raise InputError(
            f"the profile {arguments.cluster} names no scheduler; add --scheduler slurm or pbs"
        )
    if arguments.checkpoint_every:
        require_between("the seconds between checkpoints", arguments.checkpoint_every, 0, np.inf)
    folder = Path(checkpoint_folder(arguments) or "").absolute()
    nearest = next(each for each in (folder, *folder.parents) if os.path.exists(each))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot keep checkpoints in {folder}: {nearest} is no writable folder")


def write(
    arguments: argparse.Namespace,
    properties: Sequence[Property],
    placement: Placement,
    prediction: Prediction,
    profile: Profile,
    size: Size,
) -> None:
    """Write the batch script that runs `solve` with the options of `plan`."""
    path, workload = Path(arguments.script).absolute(), placement.workload
    words = [[word] for name in _PASSED for word in _words(name, getattr(arguments, name))]
    words += [[f"--checkpoint={checkpoint_folder(arguments)}"]]
    model = arguments.model
    queries = [query for each in properties for query in each.queries]
    plain = not arguments.derivatives and all(map(_is_long_run, queries))
    vectors = workload.vectors + (0 if plain else _MORE_VECTORS)
    space = workload.space
    if _expects_proof(space, queries):
        vectors = max(vectors, proof_vectors(space.layout.states), 2 + multilevel_vectors(space))
    timed = arguments.at is not None or any(map(is_timed, queries))
    if timed and not space.scope.discrete and is_stiff(space):
        vectors = max(vectors, MOST_VECTORS)  # with less, the job might fall back on days of steps
    by_host = np.bincount(placement.host, placement.memory["vectors"]) / workload.vectors
    # The first rank builds the chain, as this process has just done.
    wanted = placement.host_bytes + (vectors - workload.vectors) * by_host.max() + peak_memory()
    site = dataclasses.replace(profile.jobs, scheduler=_scheduler(arguments, profile))
    if site.scheduler == "slurm":  # the job finds out whether the site lets its ranks share
        wanted += placement.unshared_bytes
    usable = _USABLE * profile.hosts.memory_bytes
    wanted = usable if isinstance(size, CutSize) else wanted  # the cut may grow to any size
    saved = VALUE_BYTES * vectors * space.layout.states
    batch_job = BatchJob(
        name=Path(model).stem,
        words=[[f"./{model}" if model.startswith("-") else model], *words],
        ranks=np.bincount(placement.host).tolist(),
        host_bytes=max(min(_MARGIN * wanted, usable), placement.host_bytes),
        stop_seconds=prediction.sweeps * prediction.seconds + saved / _DISK,
        folder=os.getcwd(),
        path=str(path),
    )
    with replacing(path) as draft:
        draft.write_text(script(batch_job, site), encoding="utf-8")
    submit = "sbatch" if site.scheduler == "slurm" else "qsub"
    logging.getLogger("wavefront").info(f"Wrote {arguments.script}; submit it with {submit}.")


def _is_long_run(query: Query) -> bool:
    return isinstance(query, LongRunProbability | LongRunReward)


def _expects_proof(space: StateSpace, queries: Sequence[Query]) -> bool:
    long_run = [_is_long_run(query) for query in queries if not is_timed(query)]
    return not all(long_run) or (any(long_run) and is_stiff(space))


def _scheduler(arguments: argparse.Namespace, profile: Profile) -> str:
    by_name = {".pbs": "pbs", ".slurm": "slurm", ".sbatch": "slurm"}
    suffix = Path(arguments.script).suffix.lower()
    return arguments.scheduler or by_name.get(suffix) or profile.jobs.scheduler


def _words(name: str, value: object) -> list[str]:
    """With "=", a value that starts with a dash is still a value."""
    if value is None or isinstance(value, bool):
        return [flag(name)] if value else []
    return [f"{flag(name)}={each}" for each in (value if isinstance(value, list) else [value])]
