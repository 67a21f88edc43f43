"""The properties that a user asks for, as text and in files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from wavefront.language.model import Scope
from wavefront.language.prism.properties import read_properties
from wavefront.language.prism.resolver import Given
from wavefront.language.queries import Property, Unsupported
from wavefront.util.text import read_text


@dataclass(frozen=True)
class Questions:
    texts: Sequence[str] = ()
    paths: Sequence[str] = ()  # of property files

    def __bool__(self) -> bool:
        return bool(self.texts or self.paths)

    @cached_property
    def files(self) -> list[tuple[str, str]]:
        return [(path, read_text(path)) for path in self.paths]

    def read(self, scope: Scope, constants: Mapping[str, Given]) -> list[Property | Unsupported]:
        """Parse the properties, with the constants that the model does not declare."""
        return read_properties(scope, self.texts, self.files, constants)
