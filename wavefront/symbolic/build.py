"""From a checked model to its chain."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

from wavefront.errors import InputError
from wavefront.language.model import Model
from wavefront.matrix.space import StateSpace
from wavefront.symbolic.order import level_order
from wavefront.symbolic.reachable import Reachable
from wavefront.symbolic.space import DiagramSpace


def build(
    model: Model,
    blocks: int | None = None,
    tile_variable: str | None = None,
    admit: Callable[[int], None] = lambda states: None,
) -> StateSpace:
    """Explore a model, and cut its chain into about this many blocks.

    With `tile_variable`, a tile is exactly the states that differ only in that variable. Raises
    InputError for a fault in a reachable state, and TooLargeError past a limit. `admit` sees the
    number of states, or a lower bound, before the work that is slow if that number is absurd.
    """
    names = [variable.name for variable in model.scope.variables]
    order = level_order(model)
    if tile_variable is not None:
        if tile_variable not in names:
            raise InputError(
                f"the model has no variable {tile_variable}; it has {', '.join(names)}"
            )
        order.sort(key=lambda index: names[index] == tile_variable)
    reachable = Reachable(model, order, admit)
    # It takes only its own kind of set, which the protocol cannot say.
    return cast(StateSpace, DiagramSpace(reachable, blocks, tile_variable is not None))
