"""Proven bounds on long-run, time-to-failure and reachability measures. See docs/bounds.md."""
