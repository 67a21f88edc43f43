"""Arrays, as nested tuples of expressions. An array variable is a variable for each element."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from wavefront.errors import InputError, Place, TooLargeError
from wavefront.language.expressions import Expression, Operator
from wavefront.language.jani.building import Builder

Term = Expression | tuple["Term", ...]

MOST_DIMENSIONS = 16


def dimensions(term: Term) -> int:
    """Return how deeply arrays nest in a term. None is empty."""
    return 1 + dimensions(term[0]) if isinstance(term, tuple) else 0


def array_of(elements: Sequence[Term], place: Place) -> Term:
    """Return the array of these elements."""
    depths = set(map(dimensions, elements))
    if len(depths) != 1:
        cause = "its elements are not all arrays of as many dimensions" if depths else "it is empty"
        raise InputError(f"the array is not supported, since {cause}", place)
    if MOST_DIMENSIONS in depths:
        raise TooLargeError(f"{place}: arrays nest past the limit of {MOST_DIMENSIONS}")
    return tuple(elements)


def leaves(term: Term, suffix: str = "") -> Iterator[tuple[str, Expression]]:
    """Yield each element with the end of its name, such as ``_2_0`` for ``[2][0]``."""
    if isinstance(term, tuple):
        for index, element in enumerate(term):
            yield from leaves(element, f"{suffix}_{index}")
    else:
        yield suffix, term


def zipped(join: Callable[..., Expression], terms: Sequence[Term], place: Place) -> Term:
    """Join terms of one shape, element by element."""
    arrays = [term for term in terms if isinstance(term, tuple)]
    if not arrays:
        return join(*terms)
    if len(arrays) < len(terms):
        raise InputError("type error: an array stands where a single value does", place)
    if len(lengths := sorted(set(map(len, arrays)))) > 1:
        cause = f"arrays of lengths {lengths[0]} and {lengths[-1]} meet; a length cannot change"
        raise InputError(cause, place)
    return tuple(zipped(join, row, place) for row in zip(*arrays, strict=True))


def checked(
    builder: Builder, value: Expression, index: Expression, length: int, place: Place
) -> Expression:
    """Return the value, which is in error where the index is outside an array."""
    low = builder.apply(Operator.LESS, place, index, builder.literal(0))
    high = builder.apply(Operator.AT_LEAST, place, index, builder.literal(length))
    cause = f"the index is outside the array, whose length is {length}"
    return builder.unless(builder.any_of([low, high], place), value, cause, place)


def element(builder: Builder, array: tuple[Term, ...], index: Expression, place: Place) -> Term:
    """Return the element at an index that depends on the state."""

    def selected(*options: Expression) -> Expression:
        return checked(builder, builder.select(index, options, place), index, len(array), place)

    return zipped(selected, array, place)
