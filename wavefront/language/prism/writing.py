"""Writing a state as a condition in the PRISM language."""

from collections.abc import Iterable

from wavefront.language.model import Variable


def condition_for(variables: Iterable[Variable], values: Iterable[int]) -> str:
    """Write the condition that holds just where the variables have these values."""
    terms = [
        f"{'' if value else '!'}{each.name}" if each.boolean else f"{each.name}={value}"
        for each, value in zip(variables, values, strict=False)
    ]
    return " & ".join(terms) or "true"
