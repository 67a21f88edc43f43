"""Tasks that work on a vector block by block, and their compiled loops."""
