"""Solve one property with Storm: ``python -m benchmarks.storm MODEL CONSTANTS PROPERTY MODE``."""

import sys

import stormpy


def main(path: str, constants: str, text: str, mode: str) -> None:
    """Print the property's value. The mode `sound` asks for guaranteed accuracy."""
    program = stormpy.parse_prism_program(path, prism_compatibility=True)
    program, (formula,) = stormpy.instantiate_constants(
        program, constants, stormpy.parse_properties(text, program)
    )
    model = stormpy.build_model(program, [formula])
    environment = stormpy.environments.sound() if mode == "sound" else stormpy.Environment()
    result = stormpy.model_checking(
        model, formula, only_initial_states=True, environment=environment
    )
    print("Result:", result.get_value(model.initial_states[0]))


if __name__ == "__main__":
    main(*sys.argv[1:])
