"""Subtraction-free elimination of a listed chain."""
