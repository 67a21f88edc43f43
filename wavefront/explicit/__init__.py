"""From a list of transitions to a state space."""
