"""The Gauss-Seidel sweep, which also serves for Jacobi steps and products."""
