"""A parallel solver of large continuous-time Markov chains."""

__version__ = "0.1.0"
