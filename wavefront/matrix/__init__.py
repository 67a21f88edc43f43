"""The one stored form of a chain, and the compiled kernels that work on it."""
