"""Long-run probabilities and rewards."""
