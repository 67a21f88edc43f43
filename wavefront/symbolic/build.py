"""From a checked model to its chain."""

from __future__ import annotations

from wavefront.errors import InputError
from wavefront.language.model import Model
from wavefront.matrix.space import StateSpace
from wavefront.symbolic.reachable import Reachable
from wavefront.symbolic.space import DiagramSpace


def build(model: Model, blocks: int | None = None, tile_variable: str | None = None) -> StateSpace:
    """Explore a model, and cut its chain into about this many blocks.

    With `tile_variable`, a tile is exactly the states that differ only in that variable. Raises
    InputError for a fault in a reachable state, and TooLargeError past a limit.
    """
    names = [variable.name for variable in model.scope.variables]
    order = list(range(len(names)))
    if tile_variable is not None:
        if tile_variable not in names:
            raise InputError(
                f"the model has no variable {tile_variable}; it has {', '.join(names)}"
            )
        order.sort(key=lambda index: names[index] == tile_variable)
    return DiagramSpace(Reachable(model, order), blocks, tile_variable is not None)
