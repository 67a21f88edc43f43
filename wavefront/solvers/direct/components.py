"""The strongly connected components among some states, in topological order.

The search is the path-based one of Gabow, "Path-based depth-first search for strong and
biconnected components". It reads the transitions from the tiled matrix, and lists none. It merges
a cycle as soon as it closes one, so a component that is too large shows early.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wavefront.matrix.field import Field
from wavefront.matrix.ragged import expand, starts_of
from wavefront.matrix.rows import Rows, locate, open_rows, span, target_tile
from wavefront.solvers.direct.watching import Watch
from wavefront.util.arrays import Int64s, Ints
from wavefront.util.jit import kernel
from wavefront.util.memory import require_memory

_BURST = 1 << 18  # states that are met between two reports
_WHAT = "finding the components"
_ROOT, _DEPTH, _OPEN, _GROUPS, _CLOSED, _COMPONENTS = range(6)  # the search's counters
_FINISHED, _PAUSED, _FOUND, _TOO_LARGE = range(4)


@dataclass(frozen=True, slots=True, eq=False)
class Components:
    """Components by falling height, which is the longest way on, in components.

    So a transition never leads to an earlier component, nor to another of the same height.
    """

    states: Ints  # component after component, as they were found
    start: Ints  # in `states`
    order: Ints  # of the components as found, by falling height
    before: Ints  # by place in that order, and one more: the states of all earlier components
    level_start: Ints  # the places at which a new height begins, and the end

    def indices(self, first: int, end: int) -> Ints:
        """List, ascending, the states of the components from place `first` up to `end`."""
        return np.sort(self.states[expand(self.start, self.order[first:end])[1]])

    def stages(self, joined: int, abreast: int) -> list[tuple[int, int]]:
        """Cut the order into runs that are each solved as one.

        Whole levels are taken together up to `joined` states, since transitions between them fill
        in. A wider level is cut into pieces of up to `abreast` states, or of one component.
        """
        before, levels = self.before, self.level_start
        level_before, first, stages = before[levels], 0, []
        while first < len(self.order):
            level = np.searchsorted(levels, first, "right")
            end = levels[np.searchsorted(level_before, before[first] + joined, "right") - 1]
            if end <= first:
                end = np.searchsorted(before, before[first] + abreast, "right") - 1
                end = min(max(end, first + 1), levels[level])
            stages.append((first, int(end)))
            first = int(end)
        return stages


def find_components(
    rows: Rows, members: Field, largest: int, admit: Callable[[Ints], bool], watch: Watch
) -> Components | None:
    """Find the components among the states marked 1, unless one has more than `largest` states.

    `admit` may end the search too. It sees each component that is over twice the last that it saw.
    """
    layout = members.layout
    require_memory(8 * layout.states, _WHAT)
    mark, total = np.zeros(layout.states, np.int64), layout.states
    for block in range(layout.blocks):
        outside = np.flatnonzero(members.block(block) == 0)
        mark[layout.block_start[block] + outside] = -1
        total -= len(outside)
    path, groups, found = (np.zeros((0, width), np.int64) for width in (4, 2, 2))
    waiting, closed, count = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(6, np.int64)
    admitted, status = 0, _PAUSED
    while status != _FINISHED:
        met = count[_CLOSED] + count[_OPEN]
        watch(_WHAT, met / total)
        burst = min(_BURST, total - met)
        _reserve(path, count[_DEPTH] + burst)
        _reserve(groups, count[_GROUPS] + burst)
        _reserve(found, count[_COMPONENTS] + count[_GROUPS] + burst)
        _reserve(waiting, count[_OPEN] + burst)
        _reserve(closed, met + burst)
        work = path, groups, found, waiting, closed, count
        status = _search(rows.address, mark, *work, met + burst, 2 * admitted, largest)
        if status == _FOUND:
            admitted = int(found[count[_COMPONENTS] - 1, 0])
        newest = slice(count[_CLOSED] - admitted, count[_CLOSED])
        if status == _TOO_LARGE or (status == _FOUND and not admit(np.sort(closed[newest]))):
            return None
    del mark, path, groups, waiting, work
    size, height = found[: count[_COMPONENTS]].T
    order = np.argsort(-height, kind="stable")
    levels = starts_of(np.bincount(height)[:0:-1])
    return Components(closed[:total], starts_of(size), order, starts_of(size[order]), levels)


def _reserve(array: Int64s, length: int) -> None:
    """Lengthen an array in place, so that a search that ends early has taken little memory."""
    if length > len(array):
        require_memory(8 * (length - len(array)) * int(np.prod(array.shape[1:])), _WHAT)
        array.resize((length, *array.shape[1:]), refcheck=False)


@kernel
def _search(
    address: int,
    mark: Ints,
    path: Ints,
    groups: Ints,
    found: Ints,
    waiting: Ints,
    closed: Ints,
    count: Ints,
    pause: int,
    notable: int,
    largest: int,
) -> int:
    """Search on until `pause` states are met, or a component of over `notable` states is closed.

    States are `waiting` until their component is `closed`. A `mark` is 0 before that, then one more
    than the place in `waiting`, and at last -1 less the height. A row of `path` is a state and the
    edge, link and entry that it is at. `groups` cuts the waiting states into sets that are known to
    be strongly connected, by first mark and height so far. `found` gets sizes and heights.
    """
    rows, status = open_rows(address), _FINISHED
    root, depth, held, top = count[_ROOT], count[_DEPTH], count[_OPEN], count[_GROUPS] - 1
    while status == _FINISHED:
        new = -1
        if depth:
            state, at_edge = path[depth - 1, 0], path[depth - 1, 1]
            at_link, at_entry = path[depth - 1, 2], path[depth - 1, 3]
            block, tile, position = locate(rows, state)
            for edge in range(max(rows.edge_start[block], at_edge), rows.edge_start[block + 1]):
                first, end = span(rows.link_start, rows.link_row, rows.edge_panel[edge], tile)
                for link in range(at_link if edge == at_edge else first, end):
                    leaf = rows.link_leaf[link]
                    low, high = span(rows.entry_start, rows.entry_row, leaf, position)
                    for entry in range(
                        at_entry if (edge, link) == (at_edge, at_link) else low, high
                    ):
                        target = target_tile(rows, edge, link) + rows.entry_column[entry]
                        if mark[target] == 0:  # this transition is looked at again on the way back
                            path[depth - 1, 1], path[depth - 1, 2] = edge, link
                            path[depth - 1, 3], new = entry, target
                            break
                        groups[top, 1] = max(groups[top, 1], -mark[target])
                        while 0 < mark[target] < groups[top, 0]:
                            top -= 1
                            groups[top, 1] = max(groups[top, 1], groups[top + 1, 1])
                    if new >= 0:
                        break
                if new >= 0:
                    break
            size = held + 1 - groups[top, 0]
            if size > largest:
                return _TOO_LARGE
            if new < 0:
                depth -= 1
            if new < 0 and mark[state] == groups[top, 0]:
                held -= size
                for k in range(size):
                    closed[count[_CLOSED] + k] = waiting[held + k]
                    mark[waiting[held + k]] = -1 - groups[top, 1]
                found[count[_COMPONENTS], 0], found[count[_COMPONENTS], 1] = size, groups[top, 1]
                count[_CLOSED] += size
                count[_COMPONENTS] += 1
                top -= 1
                status = _FOUND if size > notable else status
        else:
            while root < len(mark) and mark[root]:
                root += 1
            if root == len(mark):
                break
            new = root
        if new >= 0 and count[_CLOSED] + held == pause:
            status = _PAUSED
        elif new >= 0:
            waiting[held], path[depth, 0], path[depth, 1] = new, new, -1
            held, depth, top = held + 1, depth + 1, top + 1
            mark[new], groups[top, 0], groups[top, 1] = held, held, 1
    count[_ROOT], count[_DEPTH], count[_OPEN], count[_GROUPS] = root, depth, held, top + 1
    return status
