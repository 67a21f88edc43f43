"""Any chain, expanded and put in another order."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from wavefront.errors import InputError
from wavefront.explicit.arrangement import Arrangement, arrange, block_size, inverse, permuted
from wavefront.explicit.expanded import ExpandedSpace, StateMask, breadth_first
from wavefront.explicit.listing import Legend
from wavefront.explicit.space import ExplicitSpace
from wavefront.explicit.tiling import layout_of, pattern_of, tiled
from wavefront.language.expressions import Expression
from wavefront.matrix.expansion import expanded
from wavefront.matrix.field import Field
from wavefront.matrix.layout import Valuation
from wavefront.matrix.ragged import distinct_rows, starts_of
from wavefront.matrix.space import Found, StateSpace
from wavefront.matrix.tiled import TiledMatrix
from wavefront.util.arrays import Ints
from wavefront.util.memory import require_memory
from wavefront.util.spill import spilled

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_BATCH = 1 << 18


class RearrangedSpace(ExpandedSpace):
    """Another chain with its states renumbered. `original` answers all but questions of graph."""

    def __init__(
        self, original: StateSpace, index_at: Ints, arrangement: Arrangement, initial: Ints
    ) -> None:
        super().__init__(arrangement, initial)
        self.original, self.scope = original, original.scope
        self._old = spilled(self._reordered(index_at))  # each state's index in `original`

    @cached_property
    def valuation(self) -> Valuation | None:
        if (old := self.original.valuation) is None:
            return None
        layout = self.layout
        batches = np.split(self._old, range(_BATCH, layout.states, _BATCH))
        table = spilled(np.vstack([old[batch].astype(np.int32) for batch in batches]))
        return Valuation.by_state(layout, table)

    def values(self, indices: Ints) -> Ints:
        return self.original.values(self._old[indices])

    def name(self, index: int) -> str:
        return self.original.name(int(self._old[index]))

    def where(self, condition: Expression) -> StateMask:
        if isinstance(condition, Found):
            return cast(StateMask, condition.states)
        member = np.zeros(self.layout.states, bool)
        member[self.original.where(condition).indices()] = True
        return StateMask(self.layout, member[self._old])

    def state_reward(self, reward: int, by: str | None = None) -> Field:
        return self._moved(self.original.state_reward(reward, by))

    def transition_reward(self, reward: int, by: str | None = None) -> Field:
        return self._moved(self.original.transition_reward(reward, by))

    def self_loops(self) -> Field:
        return self._moved(self.original.self_loops())

    def rate_derivative(self, by: str) -> TiledMatrix:
        return tiled(permuted(expanded(self.original.rate_derivative(by)), self._old), self.layout)

    def _moved(self, field: Field) -> Field:
        return Field.from_array(self.layout, field.to_numpy()[self._old])


def rearranged(
    space: StateSpace, bfs: bool, tile_variable: str | None = None, blocks: int | None = None
) -> StateSpace:
    """Number the states breadth-first from the initial one if `bfs`, else in the user's order.

    A state's successors are met in the user's order. With `tile_variable`, a tile is the states
    that differ only in that variable, and tiles come in the order of their first states.
    """
    states, names = space.layout.states, [variable.name for variable in space.scope.variables]
    if tile_variable is not None and tile_variable not in names:
        raise InputError(f"there is no variable {tile_variable}; the chain has {', '.join(names)}")
    needed = 56 * space.transitions + (120 + 12 * len(names)) * states
    require_memory(needed, f"expanding {space.transitions:,} transitions to reorder the states")

    matrix, index_at = listed_rates(space)
    initial = space.positions(space.initials.indices())
    order = breadth_first(*pattern_of(matrix), initial) if bfs else np.arange(states)
    if tile_variable is None:
        cut = arrange(permuted(matrix, order), blocks, same_sweep=True)
        order = order if cut.order is None else order[cut.order]
        arrangement = Arrangement(cut.matrix, order, cut.layout)
    else:
        others = [k for k in range(len(own_variables(space))) if names[k] != tile_variable]
        tile = _groups(space, index_at[order], others)
        order = order[np.argsort(tile, kind="stable")]
        tile_start = starts_of(np.bincount(tile))
        wanted = np.append(np.arange(0, states, block_size(states, blocks)), states)
        block_start = np.unique(tile_start[np.searchsorted(tile_start, wanted)])
        arrangement = Arrangement(
            permuted(matrix, order), order, layout_of(tile_start, block_start)
        )
    return cast(StateSpace, RearrangedSpace(space, index_at, arrangement, initial))


def to_scipy(space: StateSpace) -> csr_array:
    """Return the generator, whose rows sum to zero."""
    return with_diagonal(listed_rates(space)[0])


def listed_rates(space: StateSpace) -> tuple[csr_array, Ints]:
    """Return the rates in the user's order of the states, and the index of each of those."""
    states, transitions = space.layout.states, space.transitions
    require_memory(48 * transitions + 100 * states, f"listing {transitions:,} transitions")
    positions, rates = space.positions(np.arange(states)), expanded(space.rates)
    if (np.diff(positions) > 0).all():
        return rates, positions
    index_at = inverse(positions)
    return permuted(rates, index_at), index_at


def with_diagonal(rates: csr_array) -> csr_array:
    """Return the generator with these rates."""
    from scipy.sparse import diags_array

    return rates - diags_array(rates.sum(axis=1), format="csr")


def legend_of(space: object) -> Legend | None:
    """Return what an explicit chain's file says of its states; None for a model."""
    if isinstance(space, RearrangedSpace):
        return legend_of(space.original)
    return space.legend if isinstance(space, ExplicitSpace) else None


def own_variables(space: StateSpace) -> Sequence[str]:
    """Name the leading variables that describe a state: `state` only if there is no other."""
    legend = legend_of(space)
    return [each.name for each in (legend and legend.variables) or space.scope.variables]


def state_names(space: StateSpace) -> Sequence[str] | None:
    """Return the states' names by position, if the chain came with names."""
    legend = legend_of(space)
    return legend.names if legend else None


def _groups(space: StateSpace, indices: Ints, variables: list[int]) -> Ints:
    """Number the different valuations of these variables in order of first appearance."""
    batches = np.split(indices, range(_BATCH, len(indices), _BATCH))
    table = np.vstack([space.values(batch)[:, variables].astype(np.int32) for batch in batches])
    group: Ints = np.zeros(len(indices), np.int64)
    for column in table.T:
        group = distinct_rows(group, column)[0]
    return group
