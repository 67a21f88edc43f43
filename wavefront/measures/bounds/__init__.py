"""Proven bounds on long-run, time-to-failure and reachability measures. See docs/bounds.md."""

from wavefront.measures.bounds.certificate import certify
from wavefront.measures.bounds.krylov import proof_vectors

__all__ = ["certify", "proof_vectors"]
