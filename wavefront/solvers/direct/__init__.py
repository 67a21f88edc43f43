"""The direct method: subtraction-free elimination of a chain that the first rank lists."""
