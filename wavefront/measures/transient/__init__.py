"""Time-bounded measures. See docs/transient.md."""

from wavefront.measures.transient.queries import time_bounded

__all__ = ["time_bounded"]
