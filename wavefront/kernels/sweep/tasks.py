"""The tasks that the iterative methods are made of: a sweep, a Jacobi step and a product."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from wavefront.kernels.batches import LARGEST
from wavefront.kernels.operator import Operator
from wavefront.kernels.simd import WIDTH
from wavefront.kernels.sweep.relaxation import Call, relax, scratch_size
from wavefront.kernels.task import Blocks, Question
from wavefront.matrix.field import Field
from wavefront.util.arrays import Floats, Ints
from wavefront.util.pointers import Uncopyable


@dataclass(frozen=True, eq=False)
class System:
    """The equations ``diagonal[i] x[i] = sum(a[i, j] x[j]) + constant[i] + forcing[i]``.

    They hold where `active` is not 0. The other states keep their values, which others do read.
    """

    operator: Operator
    diagonal: Field
    active: Field | None = None
    constant: Field | None = None
    forcing: Blocks | None = None

    @property
    def question(self) -> Question:
        return "system", self.operator, self.diagonal, self.active, self.constant, self.forcing


class Figures(NamedTuple):
    """The norms and sums of one step from x to ``new``, with ``delta = new - x``."""

    total: float  # sum |new|
    change: float  # sum |delta|
    flow_change: float  # sum diagonal |delta|
    dots: Floats  # by weight: sum weight new
    dot_changes: Floats  # by weight: sum |weight delta|
    relative_change: float  # max |delta| / |new|

    @staticmethod
    def sums(weights: int) -> int:
        """Return how many of a row's figures are sums: all but the last."""
        return 3 + 2 * weights

    @staticmethod
    def of(row: Floats) -> Figures:
        middle = 1 + len(row) // 2
        total, change, flow = row[:3].tolist()
        return Figures(total, change, flow, row[3:middle], row[middle:-1], float(row[-1]))


class Step:
    """A task that changes a vector and reports a row of `Figures`."""

    weights: tuple[Field, ...]
    maxima = 1

    @property
    def sums(self) -> int:
        return Figures.sums(len(self.weights))


class _Relaxation(Step):
    """A task that runs the kernel `relax` on a system of equations."""

    system: System
    x: Blocks
    backward, twist = False, 0

    @property
    def operator(self) -> Operator:
        return self.system.operator

    def _run(
        self, blocks: Ints, figures: Floats, target: Blocks, scale: float, keep: float | None
    ) -> None:
        """With no `keep`, divide by the diagonal and relax by `scale`."""
        call = _CALLS.get(self)
        if call is None:
            call = _CALLS[self] = self._call(target, keep is None)
        relax(call[0], float(scale), float(keep or 0), blocks, figures)

    def _call(self, target: Blocks, solve: bool) -> tuple[int, object]:
        """Return the address of the kernel's `Call`, and what must live as long as it does."""
        system, operator = self.system, self.system.operator
        weights = np.array([weight.address for weight in self.weights], np.int64)
        vectors = self.x, target, system.forcing
        tables = [None if vector is None else vector.address for vector in vectors]
        x, written, forcing = (0 if table is None else table.ctypes.data for table in tables)
        scratch = _SCRATCH.get(operator)
        if scratch is None or scratch.weights < len(weights):
            scratch = _SCRATCH[operator] = _Scratch(operator, len(weights))
        call = Call(
            operator.address,
            operator.leaves.address,
            operator.cores.address,
            x,
            x if target is self.x else written,
            forcing,
            system.diagonal.address,
            0 if system.active is None else system.active.address,
            0 if system.constant is None else system.constant.address,
            weights.ctypes.data,
            len(weights),
            *scratch.place,
            int(solve),
            int(self.backward),
            self.twist,
        )
        words = np.array(call, np.int64)
        # Another engine may yet move these arrays into shared memory, and drop the old ones.
        fields = system.diagonal, system.active, system.constant, *self.weights
        held = [vars(p).copy() for p in (operator, operator.leaves, operator.cores, *fields) if p]
        return words.ctypes.data, (words, weights, tables, scratch, held)


# On many ranks a task runs for one block at a time, too often to put its call together each time.
_CALLS: WeakKeyDictionary[_Relaxation, tuple[int, object]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Sweep(_Relaxation):
    """One SOR sweep in place, in index order or its reverse. A state whose diagonal is 0 stays."""

    system: System
    x: Blocks
    omega: float = 1.0
    backward: bool = False
    weights: tuple[Field, ...] = ()
    twist: int = 0  # the blocks before this one are swept the other way; it follows from the chain

    @property
    def question(self) -> Question:
        return "sweep", self.system, self.x, self.omega, self.backward, self.weights

    def run(self, blocks: Ints, figures: Floats) -> None:
        self._run(blocks, figures, self.x, self.omega, None)


@dataclass(frozen=True, eq=False)
class Jacobi(_Relaxation):
    """One relaxed Jacobi step from `x` into another vector."""

    system: System
    x: Blocks
    target: Blocks
    omega: float = 1.0
    weights: tuple[Field, ...] = ()

    @property
    def question(self) -> Question:
        return "jacobi", self.system, self.x, self.target, self.omega, self.weights

    def run(self, blocks: Ints, figures: Floats) -> None:
        self._run(blocks, figures, self.target, self.omega, None)


@dataclass(frozen=True, eq=False)
class Affine(_Relaxation):
    """A product of the matrix and a vector, scaled and shifted, into another vector.

    ``target = keep x + scale (A x + constant + forcing - diagonal x)``. An inactive state
    gets just ``keep x``. The target may be the forcing vector.
    """

    system: System
    x: Blocks
    target: Blocks
    scale: float = 1.0
    keep: float = 0.0
    weights: tuple[Field, ...] = ()

    @property
    def question(self) -> Question:
        return "affine", self.system, self.x, self.target, self.scale, self.keep, self.weights

    def run(self, blocks: Ints, figures: Floats) -> None:
        self._run(blocks, figures, self.target, self.scale, self.keep)


class _Scratch(Uncopyable):
    """The memory in which `relax` works on one operator."""

    def __init__(self, operator: Operator, weights: int) -> None:
        tile, edges = operator.room
        batch = max(tile, WIDTH * min(tile, LARGEST)) + WIDTH  # the odd line avoids cache conflicts
        self.weights = weights
        self.memory = np.zeros(scratch_size(tile, batch, edges, weights) + WIDTH)
        self.place = (-(-self.memory.ctypes.data // 64) * 64, tile, batch, edges)


_SCRATCH: WeakKeyDictionary[Operator, _Scratch] = WeakKeyDictionary()
