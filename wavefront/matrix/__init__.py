"""The stored form of a chain: how its states are grouped, its rates, and functions of the state."""
