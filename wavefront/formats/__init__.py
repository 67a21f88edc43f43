"""Explicit chains in; vectors and chains out."""
