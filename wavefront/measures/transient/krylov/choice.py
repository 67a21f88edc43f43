"""Whether the method is worth a try, by the work that it expects."""

from __future__ import annotations

import math
from contextlib import suppress

from wavefront.errors import TooLargeError
from wavefront.measures.analysis import Subchain
from wavefront.measures.transient.krylov.effort import VECTORS, Effort
from wavefront.measures.transient.krylov.march import plan
from wavefront.measures.transient.krylov.method import Krylov
from wavefront.parallel.engine import Engine
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor

# Seconds on a typical core, with a sweep's share of the work on vectors. They are constants, since
# no choice may depend on the clock.
_SWEEP, _TRANSITION, _STATE = 2e-4, 7e-10, 3e-9
_WEIGHTS, _STAGE, _LAST_STAGE = 100, 100, 400  # typical sweeps
_MARGIN = 2.5  # the least gain that is worth the risk
_RISKED, _OVERRUN = 1 / 3, 1.25  # of the rival's time, or else of its own typical time
_FINEST_TOL = 1e-12


def expected_seconds(chain: Subchain, longest: float) -> float:
    lead_in, stages = plan(chain.fastest * longest)
    return (_WEIGHTS + lead_in + _STAGE * (stages - 1) + _LAST_STAGE) * sweep_seconds(chain)


def break_even(chain: Subchain, longest: float) -> float:
    """Return the seconds that a rival which is sure to end must take, for a try to be worth it."""
    return _MARGIN * expected_seconds(chain, longest)


def chosen(
    chain: Subchain, longest: float, rival: float, settings: Settings, monitor: Monitor
) -> Krylov | None:
    """Return the method if it is asked for, or should beat a rival that takes so many seconds.

    In that case it gives up after a part of that time.
    """
    if settings.certify or settings.method not in ("auto", "krylov"):
        return None
    limit: float = settings.max_sweeps
    if settings.method == "auto":
        if settings.tol < _FINEST_TOL or rival < break_even(chain, longest):
            return None
        seconds = max(rival * _RISKED, _OVERRUN * expected_seconds(chain, longest))
        limit = math.floor(min(limit, seconds / sweep_seconds(chain)))
    engine = chain.analysis.engine
    vectors = engine.once(lambda: _room(engine), "room for krylov")
    return Krylov(chain, settings.tol, Effort(monitor, limit, vectors))


def sweep_seconds(chain: Subchain) -> float:
    space = chain.analysis.space
    return _SWEEP + _TRANSITION * space.transitions + _STATE * space.layout.states


def _room(engine: Engine) -> int:
    for vectors in VECTORS:
        with suppress(TooLargeError):
            engine.require(vectors)
            return vectors
    return 0
