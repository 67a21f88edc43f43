"""A chain with many blocks, a naive sweep of it, and a small solver to checkpoint."""

import os
from functools import cache

import numpy as np

from tests.support.tiled_matrices import random_matrix
from wavefront.kernels.operator import Operator
from wavefront.kernels.sweep.tasks import Figures, Sweep, System
from wavefront.matrix.expansion import expanded
from wavefront.matrix.field import row_sums
from wavefront.parallel.engine import Engine
from wavefront.settings import Distribution


class Chain:
    def __init__(self, seed, blocks):
        self.rates = random_matrix(seed, blocks, tiles=4)
        self.layout = self.rates.layout
        self.start = np.random.default_rng(seed).random(self.layout.states)

    def system(self):
        exits = row_sums(self.rates)
        return System(Operator(self.rates.transposed()), exits, constant=exits * 0.01)

    def naive_sweeps(self, sequence, backward, count, twist=0, first=None):
        """Return the iterate after each sweep over the blocks of `sequence`, or its reverse."""
        rates = expanded(self.rates).toarray()
        exits, start = rates.sum(axis=1), self.layout.block_start
        ranges = (np.arange(start[b], start[b + 1])[:: -1 if b < twist else 1] for b in sequence)
        order = np.concatenate([*ranges])
        x, iterates = (self.start if first is None else first).copy(), []
        for _ in range(count):
            for i in order[:: -1 if backward else 1]:
                if exits[i]:
                    x[i] = rates[:, i] @ x / exits[i] + 0.01
            iterates.append(x.copy())
        return iterates


chain = cache(Chain)


class Solver:
    """Its relaxation depends on the figures so far, so resuming must restore more than vectors."""

    def __init__(self, job, signal=None, at=(), rank=0, omega=0.9, distribution=None):
        self.job, self.omega, self.distribution = job, omega, distribution or Distribution()
        self.signal, self.at, self.rank = signal, at, rank
        self.swept = 0  # sweeps really done
        self.first_guess = None

    def __call__(self):
        model = chain(1, 24)
        system, omega, changes = model.system(), self.omega, []
        with Engine(self.job, model.rates, self.distribution) as engine:
            x = engine.vector()
            x.load(model.start)
            engine.begin(system, x)
            self.first_guess = x.to_numpy()
            with x.copy() as former:
                for sweep in range(12):
                    self.swept += not self.job.replaying
                    with x.copy() as scratch:
                        former.combine((0.5, former), (0.5, scratch))
                    changes.append(Figures.of(engine.sweep(Sweep(system, x, omega))[0]).change)
                    omega = 0.5 + changes[-1] % 0.5
                    if sweep in self.at and not self.job.replaying:
                        self.job.call(self.job.size, _send_signal, self.rank, self.signal)
                    engine.checkpoint()
                return x.to_numpy().tobytes(), former.to_numpy().tobytes(), changes


def _send_signal(job, rank, number):
    if job.rank == rank:
        os.kill(os.getpid(), number)
