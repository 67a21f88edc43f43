"""A parallel solver of large continuous-time Markov chains."""
