"""Identifiers for the variables and constants of a file in which a name may be any text."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from wavefront.language.prism.tokens import KEYWORDS


class Names:
    """The identifiers given so far. None is a name that the file has for something else."""

    def __init__(self, written: Iterable[str]) -> None:
        self._uses = Counter(written)
        self._taken = dict.fromkeys([*KEYWORDS, *self._uses], 1)  # with the last number tried

    def own(self, name: str, owner: str | None = None, suffix: str = "") -> str:
        """Return the identifier for one of the file's names, or for an element of it."""
        if self._uses[name] > 1 and owner is not None:
            return self.new(f"{owner}_{name}{suffix}")
        if self._uses[name] == 1 and not suffix and name == _respelt(name) and name not in KEYWORDS:
            return name
        return self.new(name + suffix)

    def new(self, wanted: str) -> str:
        """Return an identifier that is like this one, and is still free."""
        name = stem = _respelt(wanted)
        while name in self._taken:
            self._taken[stem] += 1
            name = f"{stem}_{self._taken[stem]}"
        self._taken[name] = 1
        return name


def _respelt(name: str) -> str:
    return re.sub(r"\W|^(?=\d|$)", "_", unicodedata.normalize("NFC", name))
