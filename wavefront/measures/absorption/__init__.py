"""Time, reward and probability until a set of states is reached."""
