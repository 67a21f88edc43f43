"""What makes two runs of `solve` the same job, for the sake of checkpoints."""

from __future__ import annotations

import argparse
import hashlib
from collections.abc import Callable
from pathlib import Path

from wavefront.api.source import Source
from wavefront.api.study import Study
from wavefront.cli.options import chosen
from wavefront.errors import InputError, Place
from wavefront.formats.companions import companions, split_name
from wavefront.parallel.team import Team
from wavefront.settings import Distribution, Settings


def run_resumable(
    job: Callable[[], None], arguments: argparse.Namespace, team: Team, study: Study
) -> None:
    """Run the job, with checkpoints if it was asked to. It may be started a second time."""
    every = arguments.checkpoint_every
    if arguments.checkpoint is None:
        if every is not None:
            raise InputError("--checkpoint-every needs --checkpoint DIR")
        return job()
    from wavefront.parallel.checkpoints import checkpointed

    checkpointed(team, job, arguments.checkpoint, _digest(arguments, study), every)


def _digest(arguments: argparse.Namespace, study: Study) -> str:
    """Digest all that decides the result's bits. Neither paths nor the ranks do."""
    source, questions = study.source, study.questions
    distribution = chosen(Distribution, arguments)
    parts = (
        _contents(source) if source.text is None else source.text,
        (source.initial, source.transposed),
        [sorted(point.constants.items()) for point in study.points],
        (list(questions.texts), [text for _, text in questions.files], bool(arguments.export)),
        (chosen(Settings, arguments), distribution.colouring, distribution.blocks),
    )
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def _contents(source: Source) -> list[str]:
    """Digest an explicit chain's file, with those that are read beside it."""
    beside = companions(source.name) if split_name(source.name)[1] == ".tra" else []
    digests = []
    for path in (Path(source.name), *(path for _, path in beside), *map(Path, source.rewards)):
        try:
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        except OSError as error:
            raise InputError(f"cannot read the file: {error.strerror}", Place(str(path))) from None
    return digests
