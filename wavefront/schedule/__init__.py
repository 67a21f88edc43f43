"""The block dependency graph, its colouring and its assignment to ranks. No MPI."""
