"""Saving a job, and resuming it with the same bits. See docs/checkpoints.md."""
