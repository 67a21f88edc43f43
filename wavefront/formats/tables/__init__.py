"""Chains in CSV and TSV files: lists of edges and square tables."""
