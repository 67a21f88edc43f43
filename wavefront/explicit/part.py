"""Some states of any chain, listed as a chain of their own."""

from __future__ import annotations

import numpy as np

from wavefront.explicit.arrangement import arrange
from wavefront.explicit.expanded import ExpandedSpace, StateMask
from wavefront.matrix.expansion import rows_of
from wavefront.matrix.field import Field
from wavefront.matrix.ragged import add_up
from wavefront.matrix.space import StateSpace
from wavefront.util.arrays import Floats, Ints


class PartSpace(ExpandedSpace):
    """The states with these ascending indices, in that order, and a sink for all others.

    It has rates and a graph, but no variables, labels or rewards. `leaving` is each state's rate
    into those others at which the field `watched` is 1.
    """

    valuation = None

    def __init__(self, space: StateSpace, indices: Ints, watched: Field) -> None:
        from scipy.sparse import csr_array

        self.scope, sink = space.scope, len(indices)
        row, target, value = rows_of(space.rates, indices)
        column = np.searchsorted(indices, target)
        out = np.append(indices, -1)[column] != target
        column[out] = sink
        leaving = add_up(row[out], value[out] * watched.at(target[out]), sink)
        matrix = csr_array((value, (row, column)), (sink + 1, sink + 1))
        matrix.eliminate_zeros()
        del row, target, value, column
        arranged = arrange(matrix, None, same_sweep=True, irregular=True)
        super().__init__(arranged, np.zeros(1, np.int64))
        self.leaving = self.field(leaving)

    @property
    def listed(self) -> StateMask:
        """All states but the sink."""
        return self.everything - self.among(self._indices(np.array([self.layout.states - 1])))

    def field(self, values: Floats) -> Field:
        """Return the field with these values at the listed states, and 0 at the sink."""
        return Field.from_array(self.layout, self._reordered(np.append(values, 0.0)))
