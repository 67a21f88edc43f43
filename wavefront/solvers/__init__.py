"""Solving a chain's linear equations. Start at `solve`, and at `policy` for what `auto` does."""
