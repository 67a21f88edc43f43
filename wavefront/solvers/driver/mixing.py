"""A test for slow modes that needs no second vector: Doeblin's condition, by sweeps over Q.

Sweeps of Q h = 0 from the indicator of one state make h the chance of being in that state some time
later. In a chain that mixes quickly, that is soon much the same from everywhere. From behind a
barrier it stays far smaller, whatever mass lies there and whichever variables describe it.
"""

from __future__ import annotations

from collections.abc import Callable

from wavefront.kernels.sweep.tasks import Sweep, System
from wavefront.parallel.engine import Vector

_EVEN = 0.05  # the least chance over the greatest
_STRIDE = 4  # sweeps between looks; half as many when the end is near


def mixes(
    system: System, h: Vector, anchor: int, backward: bool, limit: int, spend: Callable[[int], None]
) -> bool:
    """Return whether all states reach a likely `anchor` alike within `limit` sweeps.

    `system` is that of Q h in a bottom component. `h` is overwritten.
    """
    engine = h.engine
    h.fill(0.0)
    h.set([anchor], 1.0)
    engine.sweep(Sweep(system, h, 0.5, backward))  # a full step would erase the 1 unread
    spend(spent := 1)
    count = _STRIDE - 1
    while spent < limit:
        engine.sweep(Sweep(system, h, 1.0, backward), count := min(count, limit - spent))
        spend(count)
        spent += count
        engine.checkpoint()
        least, greatest = h.extremes(system.active)
        if least >= _EVEN * greatest > 0:
            return True
        count = _STRIDE // 2 if least > _EVEN / 20 * greatest else _STRIDE
    return False
