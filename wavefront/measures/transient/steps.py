"""The steps of uniformisation: one at a time on all ranks, or many in one call on a listed chain.

A small stiff chain takes millions of steps, each far quicker than a call from Python.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from wavefront.kernels.jump import UniformisationStep
from wavefront.kernels.simd import flush_denormals, restore_denormals
from wavefront.matrix.ragged import group
from wavefront.matrix.rates import restrict
from wavefront.measures.analysis import Subchain, start_masses
from wavefront.parallel.engine import Vector
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel


@dataclass(eq=False)
class Steps:
    """The steps of uniformisation on all ranks, between two vectors that the caller frees."""

    chain: Subchain
    tick: float
    forward: bool  # the steps move a distribution; else values
    old: Vector  # before the last step
    new: Vector
    report: Callable[[int], None]  # hears of the number taken
    taken: int = 0

    def means(self, count: int, start: Vector | None) -> list[float]:
        """Take so many steps; return each one's mean over `start`, or in the initial state."""
        layout, initial = self.new.layout, self.chain.analysis.space.initial
        (block,), (slot,), (state,) = layout.locate(np.array([initial]))
        watched = int(block), int(layout.slot_offset[slot] + state)
        if not start:
            return self._take([0.0] * count, watched)
        means = []
        for _ in range(count):
            self._take([0.0], watched)
            means.append(self.new.dot(start))
        return means

    def mix(self, weights: Floats, total: Vector) -> None:
        """Take a step for each weight, and add so much of its result to `total`."""
        self._take(weights.tolist(), (-1, 0), total)

    def _take(
        self, weights: list[float], watched: tuple[int, int], total: Vector | None = None
    ) -> list[float]:
        """Return the watched state's value after each step."""
        analysis, steps, values = self.chain.analysis, [], []
        jump = partial(
            UniformisationStep, analysis.jumps(self.forward), analysis.exit_rates, self.chain.mask
        )
        for weight in weights:
            self.old, self.new = self.new, self.old
            added = total if weight else None
            steps.append(jump(self.old, self.new, self.tick, watched, total=added, weight=weight))
        for (value,) in analysis.engine.products(steps):
            values.append(float(value))
            self.taken += 1
            self.report(self.taken)
        return values


class ListedSteps(Steps):
    """The same steps on the first rank, which lists the chain and gathers the vectors for a run."""

    @cached_property
    def _rows(self) -> tuple[Ints, tuple[Ints, Ints, Floats, Floats]]:
        """The states and their rows, by length, so that the loop's branches are foreseen."""
        analysis, states = self.chain.analysis, self.chain.states.indices()
        rates, _ = restrict(analysis.space.rates, states)
        row, column = (rates.column, rates.row) if self.forward else (rates.row, rates.column)
        order = np.argsort(np.bincount(row, minlength=rates.size), kind="stable")
        place, states = np.argsort(order), states[order]
        start, entries = group(place[row], rates.size)
        stays = 1 - self.tick * analysis.exit_rates.at(states)
        columns = place[column[entries]].astype(np.uint32)
        return states, (start.astype(np.uint32), columns, rates.value[entries], stays)

    def means(self, count: int, start: Vector | None) -> list[float]:
        return self._run(np.zeros(count), start, None)

    def mix(self, weights: Floats, total: Vector) -> None:
        self._run(weights, None, total)

    def _run(self, weights: Floats, start: Vector | None, total: Vector | None) -> list[float]:
        analysis = self.chain.analysis

        def run() -> Floats:
            states, rows = self._rows
            shares = start_masses(start or analysis.space.initial, states)
            watched, means = np.flatnonzero(shares), np.empty(len(weights))
            pair = np.array([self.new.get(states)] * 2)
            self.old.fill(0.0)
            sums = total.get(states) if total else np.zeros(0)
            _steps(*rows, self.tick, pair, watched, shares[watched], means, weights, sums)
            self.new.set(states, pair[len(weights) % 2])
            self.old.set(states, pair[1 - len(weights) % 2])
            if total:
                total.set(states, sums)
            return means

        if not len(weights):
            return []
        means: list[float] = analysis.engine.once(run)
        self.taken += len(weights)
        self.report(self.taken)
        return means


@kernel
def _steps(
    start: Ints,
    column: Ints,
    rate: Floats,
    stays: Floats,
    tick: float,
    pair: Floats,
    watched: Ints,
    shares: Floats,
    means: Floats,
    weights: Floats,
    sums: Floats,
) -> None:
    """Step to and fro between the rows of `pair`. Unsigned indices spare the checks of sign."""
    mode = flush_denormals()
    for step in range(len(weights)):
        old, new = pair[step % 2], pair[1 - step % 2]
        for state in range(len(stays)):
            inflow = 0.0
            for k in range(start[state], start[state + 1]):
                inflow += rate[k] * old[column[k]]
            new[state] = tick * inflow + stays[state] * old[state]
        mean = 0.0
        for k in range(len(watched)):
            mean += shares[k] * new[watched[k]]
        means[step], weight = mean, weights[step]
        for state in range(len(sums) if weight else 0):
            sums[state] += weight * new[state]
    restore_denormals(mode)
