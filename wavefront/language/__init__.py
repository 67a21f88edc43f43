"""PRISM text to a checked model and properties."""
