"""Decision diagrams: reachable states, rates and graph analysis."""
