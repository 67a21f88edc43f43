"""Long-run measures from the initial state, on any chain, and the distribution behind them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from wavefront.measures.analysis import Analysis, Stationary
from wavefront.measures.estimate import Estimate
from wavefront.measures.long_run.irreducible import component_means
from wavefront.measures.long_run.reducible import ReducibleChain
from wavefront.measures.reward import Reward
from wavefront.measures.solve_log import SolveLog
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import Monitor, silent


def stationary(analysis: Analysis, settings: Settings, monitor: Monitor = silent) -> Stationary:
    """Return the long-run distribution. The analysis owns it until the next long-run solve."""
    if analysis.stationary is None or analysis.stationary.settings != _of_vector(settings):
        long_run(analysis, [], replace(settings, derivatives=()), monitor, vector=True)
    assert analysis.stationary
    return analysis.stationary


def long_run(
    analysis: Analysis,
    rewards: Sequence[Reward],
    settings: Settings,
    monitor: Monitor = silent,
    vector: bool = False,
) -> list[Estimate]:
    """Return the rewards' long-run means. With `vector`, the analysis keeps the distribution."""
    analysis.close()
    log, bottom = SolveLog(analysis, settings, monitor, vector), analysis.bottom
    with ExitStack() as unfinished:
        out = unfinished.enter_context(analysis.engine.vector()) if vector else None
        if bottom.single:
            means = component_means(log, bottom.separate[0], rewards, 1.0, out)
        else:
            means = ReducibleChain(log, rewards, out).means()
        *estimates, whole = log.estimates(means)
        if out:
            whole = replace(whole, value=1.0, derivatives={})
            analysis.stationary = Stationary(out, whole, _of_vector(settings))
            unfinished.pop_all()
    return estimates


def _of_vector(settings: Settings) -> Settings:
    return replace(settings, derivatives=(), certify=False)
