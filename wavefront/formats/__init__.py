"""Files in and out: reading chains and rewards, and writing chains and vectors."""
