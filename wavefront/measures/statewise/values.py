"""A value and its error for each state, spread over the ranks; and the account of the work."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from wavefront.kernels.task import Question, Task
from wavefront.kernels.vectors import FILL, Pointwise, view
from wavefront.matrix.field import Field
from wavefront.matrix.layout import Layout
from wavefront.matrix.space import StateSet
from wavefront.measures.analysis import Analysis
from wavefront.measures.bounds.interval import EPSILON
from wavefront.parallel.engine import Engine, Vector
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor, Progress
from wavefront.util.arrays import Floats, Ints

UNDERFLOW = 1e-270  # a smaller value has no relative accuracy
FLOOR = 1e-288  # and so much may be added to any value


@dataclass(eq=False)
class Account:
    """What the solves behind one answer have spent, and how they went."""

    methods: dict[str, None] = field(default_factory=dict)
    sweeps: int = 0
    proven: bool = True  # whether every error is a bound that covers rounding
    shortfall: str = ""  # why some error is too large, and what to try

    @property
    def method(self) -> str:
        return "+".join(self.methods) or "graph"


@dataclass(frozen=True, eq=False)
class Work:
    """A chain, with the settings and the account of the solves for one answer."""

    analysis: Analysis
    settings: Settings
    monitor: Monitor
    account: Account

    @property
    def engine(self) -> Engine:
        return self.analysis.engine

    def used(self, method: str, proven: bool) -> None:
        self.account.methods[method] = None
        self.account.proven &= proven

    def spend(self, sweeps: int, activity: str, left: float | None = None) -> None:
        """Account for some sweeps. The run may be saved here."""
        self.account.sweeps += sweeps
        self.monitor(Progress(activity, self.account.sweeps, None, left))
        self.engine.checkpoint()


@dataclass(eq=False)
class Values(AbstractContextManager["Values"]):
    """Each state's value, which is off by at most its entry in `error`."""

    value: Vector
    error: Vector
    sharp: bool = False  # they are probabilities, and neither 0 nor 1 wherever there is an error

    @staticmethod
    def exactly(engine: Engine, value: Field | float = 0.0) -> Values:
        engine.require(2)
        return Values(engine.vector(value), engine.vector())

    def __exit__(self, *exception: object) -> None:
        self.value.free()
        self.error.free()

    def fix(self, states: StateSet, value: float) -> None:
        """Give these states a value that is known exactly."""
        if states:
            blockwise(_fix, self.value, self.error, states.indicator(), value)

    def widen(self, relative: float, absolute: Field | float = 0.0) -> None:
        """Add to each error a share of the value, and a constant."""
        blockwise(_widen, self.value, self.error, relative, absolute)

    def subtract(self, other: Values) -> None:
        self.value.combine((1.0, self.value), (-1.0, other.value))
        self.error.combine((1.0, self.error), (1.0, other.error))
        self.widen(2 * EPSILON)

    def include(self, other: Values) -> None:
        """Widen the errors, so that they cover the other values too."""
        blockwise(_include, self.value, self.error, other.value, other.error)
        self.sharp = False

    def relative_error(self) -> float:
        """Return the largest error, as a share of its value or else of `UNDERFLOW`."""
        return blockwise(_relative_error, self.value, self.error)


def blockwise(function: Callable[..., Any], x: Vector, *others: Vector | Field | float) -> float:
    """Call a NumPy function on each block, at its rank. Return the largest result, if it has any.

    The function gets an array for each vector, which it may write, and for each field.
    """
    return float(x.engine.each(_Blockwise(x.layout, function, (x, *others)))[0])


@dataclass(frozen=True, eq=False)
class _Blockwise(Task):
    """The task behind `blockwise`."""

    layout: Layout
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    maxima: ClassVar[int] = 1

    @property
    def question(self) -> Question:
        return "blockwise", *self.arguments

    def run(self, blocks: Ints, figures: Floats) -> None:
        with np.errstate(all="ignore"):
            for row, block in zip(figures, blocks, strict=True):
                row[0] = self.function(*(self._of(each, block) for each in self.arguments)) or 0.0

    def _of(self, argument: Any, block: int) -> Any:
        if isinstance(argument, Field):
            values = np.empty(self.layout.block_size[block])
            scratch = _Scratch(np.empty(self.layout.blocks, np.int64))
            scratch.address[block] = values.ctypes.data
            Pointwise(scratch, argument, FILL).run(np.array([block]), values[:0])
            return values
        return argument if np.isscalar(argument) else view(self.layout, argument, block)


@dataclass(frozen=True, slots=True, eq=False)
class _Scratch:
    """A vector of which only one block exists."""

    address: Ints


def set_range(value: Floats, error: Floats, low: Floats, high: Floats) -> None:
    """Write the middle and the radius of each range. Nothing is known of an endless one."""
    point, finite = low == high, np.isfinite(high - low)
    middle = np.where(point, low, np.where(finite, low / 2 + high / 2, 0.0))
    radius = (high - low) / 2 + 2 * EPSILON * (abs(low) + abs(high))
    value[:], error[:] = middle, np.where(point, 0.0, np.where(finite, radius, np.inf))


def _fix(value: Floats, error: Floats, marks: Floats, known: float) -> None:
    value[marks != 0], error[marks != 0] = known, 0.0


def _widen(value: Floats, error: Floats, relative: float, absolute: Floats | float) -> None:
    error += np.where(value != 0, relative * abs(value), 0.0) + absolute
    error[np.isinf(value)] = 0.0  # only the graph makes a value infinite


def _include(value: Floats, error: Floats, other: Floats, other_error: Floats) -> None:
    low = np.minimum(value - error, other - other_error)
    set_range(value, error, low, np.maximum(value + error, other + other_error))


def _relative_error(value: Floats, error: Floats) -> float:
    shares = np.where(error != 0, error / np.maximum(abs(value), UNDERFLOW), 0.0)
    return float(np.where(np.isnan(shares + value), np.inf, shares).max())
