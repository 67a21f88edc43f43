"""JANI, the JSON format of networks of automata, to the checked model."""
