"""The Python interface, and the work on the first rank that the command line shares with it."""
