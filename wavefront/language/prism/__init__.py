"""The PRISM language: from a model's or a property's text to its checked form."""
