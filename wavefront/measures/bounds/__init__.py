"""Proven bounds on long-run, time-to-failure and reachability measures. See docs/bounds.md."""

from wavefront.measures.bounds.certificate import certify

__all__ = ["certify"]
