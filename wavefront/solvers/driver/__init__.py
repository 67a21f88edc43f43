"""The loop around a method, and the checks before it stops."""
