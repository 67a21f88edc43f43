"""Measures from every state at once, each with a bound on its error."""
