"""Cluster profiles, the simulation of a schedule on them, and batch jobs."""
