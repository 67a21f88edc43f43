"""Methods for the linear systems, and their stopping rules."""
