"""Users' words in error messages."""

from collections.abc import Iterable
from itertools import islice


def shown(text: str) -> str:
    """Quote a piece of input for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return the end of a message that proposes the known name most like this one, if any."""
    from difflib import get_close_matches

    by_case = {other.casefold(): other for other in islice(known, 10_000) if len(other) < 100}
    close = get_close_matches(name[:100].casefold(), by_case, n=1)
    return f"; did you mean {by_case[close[0]]}?" if close else ""
