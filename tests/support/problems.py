"""Problems for the iterative solvers, set up from a chain without the measures."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wavefront.kernels.operator import Operator
from wavefront.kernels.sweep.tasks import System
from wavefront.matrix.field import Field, row_sums
from wavefront.parallel.engine import Engine
from wavefront.parallel.mpi.job import Job
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import silent
from wavefront.solvers.problem import Problem
from wavefront.solvers.solve import solve


class Bench:
    """A chain on one rank. Arrays that go in or come out are in the user's order of states."""

    def __init__(self, space):
        self.space, self.engine = space, Engine(Job.alone(), space.rates)
        self.positions = space.positions(np.arange(space.layout.states))

    def field(self, values):
        return Field.from_array(self.space.layout, np.asarray(values, float)[self.positions])

    def vector(self, values):
        return self.engine.vector(self.field(values))

    def problem(self, measures=(), states=None, given=None, **rest):
        """`states` is a mask; `given` is the right-hand side."""
        space = self.space
        inside = space.everything
        if states is not None:
            inside = space.among(np.flatnonzero(np.asarray(states)[self.positions]))
        system = System(
            Operator(space.rates.transposed()),
            row_sums(space.rates),
            None if states is None else inside.indicator(),
        )
        if given is not None:
            system = replace(system, constant=self.field(given))
        fields = tuple(map(self.field, measures))
        return Problem(space, inside, system, lambda: Operator(space.rates), fields, **rest)

    def solve(self, problem, monitor=silent, start=None, **settings):
        """Return the solution's record and its vector, normalised if the problem is homogeneous."""
        with self.engine.vector() if start is None else self.vector(start) as x:
            solution = solve(self.engine, problem, x, Settings(**settings), monitor)
            values = x.to_numpy()[np.argsort(self.positions)]
        with np.errstate(all="ignore"):
            return solution, values / values.sum() if problem.homogeneous else values
