"""A checked model and the queries on it, whatever syntax they were written in."""
