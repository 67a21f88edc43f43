"""From a model to its state space, by decision diagrams: reachable states, rates and graph."""
