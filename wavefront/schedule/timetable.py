"""When a rank posts and awaits its messages: for the engine, and for its simulation."""

from __future__ import annotations

import numpy as np

from wavefront.schedule.plan import Plan, versions

_NEVER = 2**62


class Timetable:
    """One call's events, latest first: a time, a message and, for a send, its deadline."""

    def __init__(self, plan: Plan, sweeps: int, warm: bool) -> None:
        steps, fetches = len(plan.tasks), plan.fetches
        self.asks, self.needs, self.sends = ([(_NEVER, 0, 0)] for _ in range(3))
        self.bytes_sent, self.fetched = plan.bytes_sent(sweeps, warm), 0
        columns = fetches.asked, fetches.needed, fetches.spent, np.diff(fetches.start)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        for message, (asked, needed, spent, blocks) in enumerate(rows):
            for version in versions(needed < steps, spent >= steps, sweeps, warm):
                self.asks.append((max(version * steps + asked, 0), message, 0))
                self.needs.append((version * steps + needed, message, 0))
                self.fetched += blocks
        for index, send in enumerate(plan.sends):
            for version in versions(send.current, send.previous, sweeps, warm):
                deadline = (version + 1) * steps + send.overwritten if plan.in_place else _NEVER
                self.sends.append((max(version * steps + send.ready + 1, 0), index, deadline))
        for events in (self.asks, self.needs, self.sends):
            events.sort(reverse=True)
