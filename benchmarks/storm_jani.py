"""Storm on a JANI file: ``python -m benchmarks.storm_jani FILE CONSTANTS PROPERTY...``."""

import json
import sys

import stormpy


def main(path: str, constants: str, *names: str) -> None:
    """Print the values as Wavefront's report has them, each the greatest of the initial states'."""
    model, properties = stormpy.parse_jani_model(path, property_filter=list(names))
    model, properties = stormpy.instantiate_constants(model, constants, properties)
    chain, results = stormpy.build_model(model, properties), []
    for each in properties:
        values = stormpy.model_checking(chain, each, only_initial_states=True)
        value = max(float(values[state]) for state in chain.initial_states)
        results.append({"name": each.get_name(), "value": value})
    print("\n" + json.dumps({"results": results}))


if __name__ == "__main__":
    main(*sys.argv[1:])
