"""The bundled models. The first line of each describes it, and every constant has a default."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from wavefront.language.expressions import Type
from wavefront.language.prism.resolver import Given, given_constant
from wavefront.models.polling import STATIONS, polling_text

_FOLDER = Path(__file__).parent
_CONSTANT = re.compile(r"^const \w+ (\w+) = ([^;]+);", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class Bundled:
    """A model that comes with Wavefront."""

    name: str

    @property
    def path(self) -> Path:
        return _FOLDER / ("polling.py" if self.name == "polling" else f"{self.name}.sm")

    def text_for(self, constants: Mapping[str, Given]) -> str:
        """Return the text to load with these constants, which may decide its number of modules."""
        if self.name != "polling":
            return self.path.read_text(encoding="utf-8")
        stations = given_constant("K", constants.get("K", STATIONS), Type.INT)
        return polling_text(int(stations.value))

    @property
    def text(self) -> str:
        """The text for the default constants."""
        return self.text_for({})

    @property
    def description(self) -> str:
        return self.text.partition("\n")[0].removeprefix("// ").removesuffix(".")

    @property
    def constants(self) -> dict[str, str]:
        """The default of each constant, as written."""
        return dict(_CONSTANT.findall(self.text))


BUNDLED = {
    name: Bundled(name) for name in sorted(["polling", *(p.stem for p in _FOLDER.glob("*.sm"))])
}
