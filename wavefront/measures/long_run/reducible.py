"""Long-run means of a chain with several bottom components, deadlocks included.

Each component has means of its own. Entering one pays its mean, and the long-run mean is what the
chain earns that way until absorption.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace

import numpy as np

from wavefront.kernels.sweep.tasks import Affine, System
from wavefront.matrix.field import Field
from wavefront.matrix.ragged import add_up
from wavefront.matrix.space import StateSet
from wavefront.measures import graph
from wavefront.measures.absorption.acceleration import absorption_means
from wavefront.measures.elimination import DirectSolver, cancellation, direct_solver
from wavefront.measures.long_run.irreducible import component_means
from wavefront.measures.reward import Means, Reward
from wavefront.measures.solve_log import SolveLog
from wavefront.parallel.engine import Vector
from wavefront.solvers.direct import gth
from wavefront.solvers.policy import AT_ONCE_WORK
from wavefront.util.arrays import Floats, Ints

_SMALL = 2000  # states; in a batch, such a component is eliminated whatever the method


class ReducibleChain:
    """The long-run solve of a reducible chain. `out`, if given, gets the distribution."""

    def __init__(self, log: SolveLog, rewards: Sequence[Reward], out: Vector | None) -> None:
        self.log, self.analysis, self.bottom = log, log.analysis, log.analysis.bottom
        self.layout, self.rewards, self.out = log.analysis.space.layout, rewards, out
        self.errors = np.zeros(len(rewards) + 1)  # the largest in any component
        self.separate = list(self.bottom.separate)
        self.listed: list[tuple[Ints, Ints]] = []  # states and their components, kept for `out`

    def means(self) -> Means:
        """Return the rewards' means, and last that of the distribution as a whole."""
        log, analysis, bottom = self.log, self.analysis, self.bottom
        means = Means.zeros(len(self.rewards) + 1, len(log.names))
        payoffs, rows = self._payoffs(), []
        for row, payoff in enumerate(payoffs):
            if (value := payoff.constant_in(bottom.recurrent)) is None:
                rows.append(row)
            else:
                means.values[row] = value
        wanted = [payoffs[row] for row in rows]
        signed = [row for row in rows if payoffs[row].rate.extremes()[0] < 0]
        wanted += [Reward.fixed(payoffs[row].rate.majorant(), log.names) for row in signed]
        rewards = [payoff.on_entry(analysis, log.names) for payoff in wanted]

        if self.out and (bottom.transient or analysis.space.initials.size > 1):
            rewards.append(Reward.fixed(analysis.exit_rates, log.names))
            with analysis.engine.vector() as times, self._start(bottom.transient) as start:
                found = absorption_means(log, bottom.transient, rewards, 0.5, start, times)
                self._weigh(self.out, times)
            means.errors[-1] = found.errors[-1]
        else:
            found = absorption_means(log, bottom.transient, rewards, 0.5)
        means.put(rows, Means(found.values[: len(rows)], found.errors[: len(rows)]))
        means.errors[:] += self.errors
        magnitudes = found.values[len(rows) : len(wanted), 0]
        means.errors[signed] *= cancellation(means.values[signed, 0], magnitudes)
        return means

    def _start(self, among: StateSet) -> AbstractContextManager[Vector | None]:
        """Several initial states are equally likely, as in PRISM's exports."""
        initials = self.analysis.space.initials
        if initials.size == 1:
            return nullcontext()
        return self.analysis.engine.vector((initials & among).indicator() * (1 / initials.size))

    def _payoffs(self) -> list[Reward]:
        """Return for each reward its component's mean in every recurrent state, else 0.

        `out` gets each component's own distribution.
        """
        deadlocks = self.bottom.deadlocks.indicator()
        terms = [[[field * deadlocks] for field in reward.fields] for reward in self.rewards]
        if self.out:
            self.out.fill(deadlocks)
        for indices, group, solver in self._batches():
            values = self._batch_means(indices, group, solver)
            for row, column in np.argwhere(values.any(axis=2)):
                spread = values[row, column][group]
                terms[row][column].append(Field.from_entries(self.layout, indices, spread))
        for component in self.separate:
            with ExitStack() as stack:
                own = stack.enter_context(self.analysis.engine.vector()) if self.out else None
                means = component_means(self.log, component, self.rewards, 0.5, own)
                if self.out and own:
                    self.out.combine((1.0, self.out), (1.0, own))
            self.errors = np.maximum(self.errors, means.errors)
            indicator = component.indicator()
            for row, column in np.argwhere(means.values[:-1]):
                terms[row][column].append(indicator * float(means.values[row, column]))
        return [Reward(tuple(map(_total, fields))) for fields in terms]

    def _batches(self) -> Iterator[tuple[Ints, Ints, DirectSolver]]:
        """List the batches in turn. If one is dear to eliminate, its large components go apart."""
        log, space = self.log, self.analysis.space
        for batch in self.bottom.batches:
            indices, group = graph.components(space, batch)
            large, found = np.bincount(group) > _SMALL, None
            if large.any() and log.settings.method in ("auto", "direct"):
                limits = AT_ONCE_WORK * len(large), gth.MAX_BYTES
                found = direct_solver(self.analysis, indices, log.names, *limits, log.watch)
            if not found:
                self.separate += [space.among(indices[group == k]) for k in np.flatnonzero(large)]
                small = ~large[group]
                indices, group = indices[small], (np.cumsum(~large) - 1)[group[small]]
            if len(indices):
                yield indices, group, found or log.listed(indices)

    def _batch_means(self, indices: Ints, group: Ints, solver: DirectSolver) -> Floats:
        shape = len(self.rewards), 1 + len(self.log.names), len(indices)
        weights = np.reshape([reward.at(indices) for reward in self.rewards], shape)
        x, values = solver.long_run(weights, group)
        self.errors = np.maximum(self.errors, solver.rounding)
        if self.out:
            self.out.set(indices, x)
            self.listed.append((indices, group))
        return values

    def _weigh(self, out: Vector, times: Vector) -> None:
        """Multiply each component's distribution by the chance of ending there."""
        analysis, bottom = self.analysis, self.bottom
        system = System(analysis.inflow, analysis.exit_rates, bottom.recurrent.indicator())
        with analysis.engine.vector() as entered, self._start(bottom.recurrent) as start:
            analysis.engine.product(Affine(replace(system, forcing=start), times, entered))
            chances = [Field.constant(self.layout, 0.0)]
            for component in self.separate:
                chances.append((indicator := component.indicator()) * entered.dot(indicator))
            for indices, group in self.listed:
                chance = add_up(group, entered.get(indices), int(group.max()) + 1)
                chances.append(Field.from_entries(self.layout, indices, chance[group]))
            out.multiply(_total(chances))
            entered.multiply(bottom.deadlocks.indicator())
            out.combine((1.0, out), (1.0, entered))
        if total := out.sum():
            out.scale(1 / total)


def _total(fields: list[Field]) -> Field:
    """Add up by halves, since a sum costs as much as both its terms hold."""
    half = len(fields) // 2
    return _total(fields[:half]) + _total(fields[half:]) if half else fields[0]
