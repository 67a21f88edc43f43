"""Correcting a vector from smaller chains, whose states are lumps of the original ones."""
