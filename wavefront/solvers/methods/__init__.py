"""The iterative methods. Each takes steps, and leaves it to the driver when to stop."""
