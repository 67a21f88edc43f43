"""The loop around a method, its stopping rules, and the checks before it stops."""
