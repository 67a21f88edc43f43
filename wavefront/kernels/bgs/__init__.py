"""The sweep of block Gauss-Seidel."""
