"""Multilevel aggregation: ever coarser chains of strongly coupled states, spread over the ranks."""
