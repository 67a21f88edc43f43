"""The drift Q h of a vector, with a proven allowance for rounding.

All that `--certify` proves of a linear system rests on this kernel. A row is evaluated as the sum
of rate times (h[j] - h[i]), never through the exit rate, so the allowance scales with the
differences of h, not with h.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from wavefront.kernels.cores import open_cores
from wavefront.kernels.leaves import LeafArrays, open_leaves
from wavefront.kernels.operator import Operator, open_programs, source_of
from wavefront.kernels.simd import WIDTH
from wavefront.kernels.task import Blocks, Question, Task
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import inlined, kernel
from wavefront.util.pointers import doubles, shifted

_EPSILON = 2.0**-52  # two roundings, so that terms of second order are covered
TINY = 2.0**-1020  # what underflow may take from a term, even where denormals are flushed
_SPARE = 16  # for a term's own operations, and for a rate that is a product of rounded scales

_Sums = tuple[Floats, Floats, Floats]  # by state: of the terms, of their magnitudes, their count


@dataclass(frozen=True, eq=False)
class Drift(Task):
    """Add Q x to `total`, and to `slack` at least the error of doing so.

    Q is the generator with the operator's rates. If `slack` is `total`, the sum is thus rounded up.
    """

    operator: Operator
    x: Blocks
    total: Blocks
    slack: Blocks
    backward: ClassVar[bool] = False

    @property
    def question(self) -> Question:
        return "drift", self.operator, self.x, self.total, self.slack

    def run(self, blocks: Ints, figures: Floats) -> None:
        operator = self.operator
        parts = operator.address, operator.leaves.address, operator.cores.address
        room = int(operator.layout.tile_size.max())
        scratch = np.empty(3 * room)
        vectors = self.x.address, self.total.address, self.slack.address
        _drift(*parts, *vectors, blocks, scratch.ctypes.data, room)


@kernel
def _drift(
    programs_at: int,
    leaves_at: int,
    cores_at: int,
    x: Ints,
    total: Ints,
    slack: Ints,
    blocks: Ints,
    scratch: int,
    room: int,
) -> None:
    programs, leaves = open_programs(programs_at), open_leaves(leaves_at)
    cores, memory = open_cores(cores_at), doubles(scratch)
    sums = memory, shifted(memory, room), shifted(memory, 2 * room)
    for k in range(blocks.size):
        block = blocks[k]
        program = programs.block_program[block]
        for batch in range(programs.program_start[program], programs.program_start[program + 1]):
            core = programs.batch_core[batch]
            size = cores.start[core + 1] - cores.start[core]
            for tile in range(programs.batch_start[batch], programs.batch_start[batch + 1]):
                offset = programs.tile_offset[tile]
                own = shifted(doubles(x[block]), offset)
                for row in range(cores.start[core], cores.start[core + 1]):
                    i = cores.state[row]
                    sums[0][i] = sums[1][i] = sums[2][i] = 0.0
                    for entry in range(cores.row_start[row], cores.row_start[row + 1]):
                        _add(sums, i, cores.value[entry], own[cores.column[entry]] - own[i])

                first = programs.term_start[tile]
                for term in range(first, programs.term_start[tile + 1]):
                    other, scale = source_of(programs, block, term)
                    source = shifted(doubles(x[other]), programs.term_offset[term])
                    if term < first + programs.tile_runs[tile]:
                        for i in range(size):
                            _add(sums, i, scale, source[i] - own[i])
                    else:
                        _add_leaf(sums, leaves, programs.term_leaf[term], scale, source, own)

                outputs = doubles(total[block]), doubles(slack[block])
                _store(sums, size, shifted(outputs[0], offset), shifted(outputs[1], offset))


@inlined
def _add(sums: _Sums, i: int, rate: float, difference: float) -> None:
    term = rate * difference
    sums[0][i] += term
    sums[1][i] += abs(term)
    sums[2][i] += 1.0 if difference != 0 else 0.0


@inlined
def _add_leaf(
    sums: _Sums, leaves: LeafArrays, leaf: int, scale: float, source: Floats, own: Floats
) -> None:
    for chunk in range(leaves.chunk_start[leaf], leaves.chunk_start[leaf + 1]):
        for lane in range(WIDTH):
            value = leaves.chunk_values[WIDTH * chunk + lane]
            if value != 0:
                i, j = leaves.chunk_row[chunk] + lane, leaves.chunk_column[chunk] + lane
                _add(sums, i, scale * value, source[j] - own[i])
    for entry in range(leaves.entry_start[leaf], leaves.entry_start[leaf + 1]):
        i, j = leaves.entry_row[entry], leaves.entry_column[entry]
        _add(sums, i, scale * leaves.entry_value[entry], source[j] - own[i])


@inlined
def _store(sums: _Sums, size: int, total: Floats, slack: Floats) -> None:
    for i in range(size):
        terms = sums[2][i]
        if terms != 0:
            total[i] += sums[0][i]
            magnitude = (terms + _SPARE) * sums[1][i] + abs(total[i]) + abs(slack[i])
            slack[i] += _EPSILON * magnitude + terms * TINY
