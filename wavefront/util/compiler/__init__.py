"""What is built on numba's private classes. Only `util.jit` uses it, and can do without."""
