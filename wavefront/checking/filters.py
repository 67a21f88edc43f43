"""What a filter makes of a formula's values in its states."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from wavefront.checking.formula import Range, anything
from wavefront.checking.state_formula import STRETCH, Known, StateFormula, Truth
from wavefront.errors import InputError
from wavefront.language.expressions import Type
from wavefront.language.queries import Filter, Reduction
from wavefront.matrix.ragged import slices
from wavefront.matrix.space import StateSet, StateSpace
from wavefront.measures.analysis import Analysis
from wavefront.measures.bounds.interval import EPSILON
from wavefront.util.arrays import Floats, Ints

_MOST_LISTED = 100  # states that `print` shows
_SUMMING = 32 * EPSILON  # NumPy adds a stretch by halves, and the stretches are added exactly


def only_state(space: StateSpace, query: Filter, states: Truth) -> StateSet | None:
    """Return the one state whose value is the filter's, if there is such. Check its states."""
    if not states.possible:
        raise InputError("no state satisfies the filter's condition", query.place)
    if query.reduction is Reduction.STATE and (count := states.sure.size) > 1:
        cause = f"filter(state, ...) needs exactly one state, but its condition holds in {count:,}"
        raise InputError(cause, query.place)
    if query.reduction is Reduction.FIRST:
        first = _first(space, states.possible)
        return first if first & states.sure else None
    return states.sure if states.sure.size == states.possible.size == 1 else None


def counted(reduction: Reduction, holds: Truth, states: Truth) -> Known:
    """Reduce a truth value: count the states, or ask whether it holds in all or any."""
    if reduction is Reduction.FORALL:
        low, high = not states.possible - holds.sure, not states.sure - holds.possible
        return Known(float(low), Range(float(low), float(high)))
    counts = (states.sure & holds.sure).size, (states.possible & holds.possible).size
    least, most = (float(bool(n) if reduction is Reduction.EXISTS else n) for n in counts)
    return Known(least, Range(least, most))


def reduced(analysis: Analysis, formula: StateFormula, states: Truth) -> dict[Reduction, Known]:
    """Return the least and the greatest number in the states, their sum and their mean."""
    doubtful = states.undecided.indicator()

    def rows() -> Iterator[list[float]]:
        for indices, (value, (low, high, _)) in formula.stretches(states.possible):
            sure = doubtful.at(indices) == 0
            least = value.min(), low.min(), high[sure].min(initial=math.inf)
            most = value.max(), low[sure].max(initial=-math.inf), high.max()
            low, high = np.where(sure, low, np.fmin(low, 0)), np.where(sure, high, np.fmax(high, 0))
            exact = (low == high).all() and not (low % 1).any() and abs(low).sum() < 2**32
            size = np.fmax(abs(low), abs(high))
            slack = 0.0 if exact else _SUMMING * size[np.isfinite(size)].sum()
            yield [*map(float, (*least, *most, value.sum(), low.sum() - slack, high.sum() + slack))]

    with np.errstate(invalid="ignore"):
        table = np.array(analysis.engine.once(lambda: [*rows()], "filter")).T
    total, count = [*map(_sum, table[6:])], states.sure.size
    found = {
        Reduction.MIN: _known(*table[:3].min(axis=1)),
        Reduction.MAX: _known(*table[3:6].max(axis=1)),
        Reduction.SUM: _known(*total),
        Reduction.AVERAGE: Known(math.nan, anything(Type.DOUBLE)),
    }
    if not states.undecided:
        found[Reduction.AVERAGE] = _known(*(each / count for each in total))
    return found


def matching(analysis: Analysis, formula: StateFormula, states: StateSet, best: Range) -> StateSet:
    """Return the states whose value cannot be told from an extreme one."""
    found = states - states
    for indices, (_, span) in formula.stretches(states):
        found |= analysis.space.among(indices[(span.low <= best.high) & (span.high >= best.low)])
    return found


def listing(space: StateSpace, query: Filter, formula: StateFormula, states: StateSet) -> str:
    """Write the first states and their values. `print` leaves out those with 0 or false."""
    kept: list[tuple[int, int, str]] = []
    count, truth = 0, query.type is Type.BOOL
    for indices, (value, span) in formula.stretches(states):
        shown = np.flatnonzero(
            (span.low != 0) | (span.high != 0) | (query.reduction is Reduction.PRINT_ALL)
        )
        positions, count = space.positions(indices[shown]), count + len(shown)
        for k in np.argsort(positions)[:_MOST_LISTED]:
            text = _written(value[shown[k]], span.low[shown[k]], span.high[shown[k]], truth)
            kept.append((positions[k], indices[shown[k]], text))
        kept = sorted(kept)[:_MOST_LISTED]
    lines = [f"\n  {space.name(index)}: {text}" for _, index, text in kept]
    more = f"\n  and {count - len(kept):,} more; --export-values writes all" * (count > len(kept))
    return "values by state:" + ("".join(lines) or " none") + more


def _written(value: float, low: float, high: float, truth: bool) -> str:
    if truth:
        return str(bool(low)).lower() if low == high else "undecided"
    if low == high:
        return f"{value:.12g}"
    digits = math.floor(-math.log10(min((high - low) / abs(value), 1.0))) if value else 0
    return f"{value:.{min(digits, 12)}g}" if digits > 1 else f"between {low:.3g} and {high:.3g}"


def _first(space: StateSpace, states: StateSet) -> StateSet:
    """Return the first of the states in the user's order."""
    marks, firsts = states.indicator(), []
    for indices in slices(space.layout.states, STRETCH):
        own: Ints = indices[marks.at(indices) != 0]
        if len(own):
            positions = space.positions(own)
            firsts.append((positions.min(), own[positions.argmin()]))
    return space.among(np.array([min(firsts)[1]]))


def _sum(parts: Floats) -> float:
    with np.errstate(invalid="ignore"):
        return math.fsum(parts) if np.isfinite(parts).all() else float(parts.sum())


def _known(value: float, low: float, high: float) -> Known:
    return Known(float(value), Range(np.fmax(low, -math.inf), np.fmin(high, math.inf)))
