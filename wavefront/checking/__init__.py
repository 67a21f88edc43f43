"""From a property to its queries, and from their answers to a result."""
