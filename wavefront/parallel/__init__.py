"""Ranks, distributed vectors and block exchange. The only importer of mpi4py."""
