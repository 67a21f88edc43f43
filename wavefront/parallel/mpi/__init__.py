"""Ranks, messages and shared memory. Only this package imports mpi4py."""
