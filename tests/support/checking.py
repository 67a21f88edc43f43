"""Checking property texts on one rank, for the tests of the measures."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from wavefront.checking.check import check
from wavefront.checking.result import Result
from wavefront.language.prism.load import load_model
from wavefront.language.prism.properties import read_property
from wavefront.matrix.space import StateSpace
from wavefront.measures.analysis import Analysis
from wavefront.measures.warm import WarmStart
from wavefront.parallel.engine import Engine
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Settings


def space_of(text: str, **constants: float) -> StateSpace:
    from wavefront.symbolic.build import build

    return build(load_model(text, "model", constants))


@contextmanager
def analysed(space: StateSpace, warm: WarmStart | None = None) -> Iterator[Analysis]:
    with Engine(Job.alone(), space.rates) as engine, Analysis(space, engine, warm) as analysis:
        yield analysis


def results(space: StateSpace, *texts: str, **settings: Any) -> list[Result]:
    properties = [read_property(text, space.scope) for text in texts]
    with analysed(space) as analysis:
        return check(analysis, properties, Settings(**settings))


def solved(space: StateSpace, text: str, **settings: Any) -> Result:
    """Return the result of one property, which must have converged."""
    (result,) = results(space, text, **settings)
    assert result.converged, result.note
    return result
