"""Lumping a problem's states by each variable, and by blocks, into small chains.

`k` numbers these partitions. The methods take or return one value for each lump of a partition.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wavefront.kernels.lumping import LumpedFlows, partitions
from wavefront.kernels.lumping_tasks import Rescale, SumByLump
from wavefront.matrix.field import Field, product
from wavefront.matrix.rates import Rates
from wavefront.parallel.engine import Vector
from wavefront.solvers.multilevel.coarsest import FLOOR
from wavefront.solvers.problem import Problem
from wavefront.util.arrays import Floats, Ints


class LumpedChain(NamedTuple):
    """The chain of one partition's lumps."""

    rates: Rates
    leak: Floats  # the rates out of the problem's states
    mass: Floats


def _leak_rates(problem: Problem) -> Field:
    """Return each state's rate out of the problem's states, as a sum of its rates."""
    space = problem.space
    if problem.closed:
        return Field.constant(space.layout, 0.0)
    return product(space.rates, (space.everything - problem.states).indicator())


class VariableLumps:
    """Lumps by block, and by the value of each variable. The ranks add them up in a pass or two."""

    def __init__(self, problem: Problem) -> None:
        space, active = problem.space, problem.system.active
        self._problem = problem
        self._active = active or Field.constant(space.layout, 1.0)
        self._parts = partitions(space.layout, space.valuation)
        rates = space.rates if active is None else active.diagonal() @ space.rates
        if not problem.closed:
            rates = rates @ self._active.diagonal()
        self._flows = LumpedFlows(rates, self._parts)
        self._states = LumpedFlows(self._active.diagonal(), self._parts, loops=True)
        self._leak = None if problem.closed else _leak_rates(problem)
        self._fields: dict[Field, LumpedFlows] = {}
        self._filled: list[Ints] = []  # by partition: the lumps that hold any of the states

    def name(self, k: int) -> str:
        variable = self._parts[k].variable
        return "blocks" if variable is None else self._problem.space.scope.variables[variable].name

    def exact(self, k: int) -> bool:
        """Whether each lump is one state, and eliminating them is therefore exact."""
        return len(self._filled[k]) == self._problem.states.size

    def chains(self, x: Vector) -> list[LumpedChain]:
        """Return each partition's chain, when the states have the masses |x|."""
        masses = self.masses(x)
        leaks = self.weighted(x, self._leak) if self._leak else [0 * mass for mass in masses]
        flows = self._flows.flows(x.engine.by_block(SumByLump(self._flows.program, x, FLOOR)))
        chains = []
        for flow, leak, mass, filled in zip(flows, leaks, masses, self._filled, strict=True):
            used = np.flatnonzero(flow.value > 0)
            used = used[np.argsort(flow.column[used], kind="stable")]
            row, column = (np.searchsorted(filled, end[used]) for end in (flow.row, flow.column))
            rates = Rates(len(mass), row, column, flow.value[used] / mass[row])
            chains.append(LumpedChain(rates, leak / mass, mass))
        return chains

    def masses(self, x: Vector) -> list[Floats]:
        return self._sums(self._states, x, FLOOR)

    def sums(self, x: Vector) -> list[Floats]:
        """Add up x, with its signs."""
        return self._sums(self._states, x, 0.0)

    def weighted(self, x: Vector, field: Field) -> list[Floats]:
        """Add up |x| times the field."""
        return self._sums(self._tally(field), x, FLOOR)

    def totals(self, x: Vector, field: Field) -> list[Floats]:
        """Add up the field alone. The vector only leads to the ranks."""
        return self._sums(self._tally(field), x, SumByLump.ONES)

    def rescale(self, x: Vector, k: int, factor: Floats) -> None:
        """Multiply the masses."""
        x.engine.each(Rescale(x, self._field(k, factor), self._active, FLOOR))

    def _tally(self, field: Field) -> LumpedFlows:
        if field not in self._fields:
            inside = field if self._problem.system.active is None else field * self._active
            self._fields[field] = LumpedFlows(inside.diagonal(), self._parts, loops=True)
        return self._fields[field]

    def _field(self, k: int, values: Floats) -> Field:
        part = self._parts[k]
        every = np.zeros(part.size)
        every[self._filled[k]] = values
        return part.field(self._problem.space.layout, every)

    def _sums(self, tally: LumpedFlows, x: Vector, floor: float) -> list[Floats]:
        sums = tally.sums(x.engine.by_block(SumByLump(tally.program, x, floor)))
        self._filled = self._filled or [np.flatnonzero(mass) for mass in sums]  # masses come first
        return [values[filled] for values, filled in zip(sums, self._filled, strict=True)]
