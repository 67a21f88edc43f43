"""Lines and numbers in text files, read and written quickly and exactly."""
