"""The properties that a user asks for, and the constants that only they have."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from wavefront.api.source import Given
from wavefront.language.model import Scope
from wavefront.language.properties import property_constants, read_properties
from wavefront.language.queries import Property, Unsupported
from wavefront.text import read_text


@dataclass(frozen=True)
class Questions:
    texts: Sequence[str] = ()
    paths: Sequence[str] = ()  # of property files

    def __bool__(self) -> bool:
        return bool(self.texts or self.paths)

    @cached_property
    def files(self) -> list[tuple[str, str]]:
        return [(path, read_text(path)) for path in self.paths]

    def takes(self, constant: str) -> bool:
        """Whether a file declares the constant, or a property in `texts` mentions it."""
        return constant in self._declared or constant in self._words

    def read(self, scope: Scope, constants: Mapping[str, Given]) -> list[Property | Unsupported]:
        """Parse the properties. `texts` have no place to declare a constant, so they need not."""
        declared = {name: value for name, value in constants.items() if name in self._declared}
        definitions = "".join(
            f"formula {name} = {_literal(value)}; "
            for name, value in constants.items()
            if name not in declared
        )
        files = [("-c", definitions), *self.files] if definitions else self.files
        return read_properties(scope, self.texts, files, declared)

    @cached_property
    def _declared(self) -> set[str]:
        return {name for path, text in self.files for name in property_constants(text, path)}

    @cached_property
    def _words(self) -> set[str]:
        unquoted = (re.sub(r'"[^"]*"', " ", text) for text in self.texts)
        # An operator is no constant, though time is often called T: T=? [ ... ] or F<=T.
        return {word for text in unquoted for word in re.findall(r"\w+\b(?!\s*=\s*\?)", text)}


def _literal(value: Given) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
