"""Aggregation: correcting a vector from smaller chains, whose states are lumps of states."""
