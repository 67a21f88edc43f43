"""Time-bounded measures. See docs/transient.md."""
