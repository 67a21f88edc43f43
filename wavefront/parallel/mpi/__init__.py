"""Ranks, messages and shared memory. The only importer of mpi4py."""
