"""Keeping the work of a checkpoint whose journal does not fit: its iterate is a first guess."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from wavefront.checkpoint import saved_vectors
from wavefront.checkpoint.archive import Manifest
from wavefront.parallel.engine import Vector
from wavefront.parallel.worker import Worker

_SAMPLE = 1000  # states by which equations are recognised


def fingerprint(system: Any, x: Vector) -> str:
    """Digest the blocks' sizes and a sample of the equations, by value and not by stored form."""
    layout = x.layout
    sample = np.arange(_SAMPLE) * layout.states // _SAMPLE
    fields = (system.diagonal, system.active, system.constant)
    values = [field.at(sample) for field in fields if field is not None]
    text = " ".join(f"{value:.9g}" for value in np.concatenate([layout.block_size, *values]))
    return hashlib.sha256(text.encode()).hexdigest()


class Salvage:
    """A saved iterate, kept for the first solve of its equations, wherever that now comes."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self._engines = folder, manifest["engines"]
        self._iterate = manifest["iterate"]
        self.awaited = self._iterate is not None  # no solve has taken it yet

    def offer(self, system: Any, x: Vector, equations: str) -> None:
        """Replace the unknowns of `x` if the iterate fits. Its other states hold given values.

        `equations` is the solve's number in the job, a dash and its fingerprint. A derivative has
        the fingerprint of its solution, so it is known only by the number, or by its signs.
        """
        if not self._iterate:
            return
        saved = self._iterate["equations"]
        alike = saved.partition("-")[2] == equations.partition("-")[2]
        if not (alike and self.awaited if system.forcing is None else saved == equations):
            return
        (entry,) = (each for each in self._engines if each["number"] == self._iterate["engine"])
        with x.engine.allocate() as old:
            storage = {self._iterate["vector"]: old.number}
            x.engine.workers.command(Worker.apply, saved_vectors.load, self.folder, entry, storage)
            if system.forcing is None and not 0 < old.norm1() < 2 * old.sum():
                return
            if system.active is not None:
                old.multiply(system.active)
                x.multiply(x.engine.ones + system.active * -1.0)
            x.combine((1.0, old), *([] if system.active is None else [(1.0, x)]))
        self.awaited = False
