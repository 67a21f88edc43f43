"""The chains of the Quantitative Verification Benchmark Set, as its index files list them."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Interval = tuple[float, float]


@dataclass(frozen=True)
class Instance:
    """A JANI file with values for its constants, and what is asked of it."""

    path: Path
    constants: str
    states: float  # infinite if the index gives no number
    asked: dict[str, Interval | None]  # by property, its published value if it has one

    @property
    def name(self) -> str:
        return f"{self.path.stem} {self.constants}".strip()


def families(folder: Path) -> dict[str, list[Instance]]:
    """Return each CTMC and DTMC family's instances, the smallest first."""
    found = {}
    for path in sorted(folder.rglob("index.json")):
        # Exact results have more digits than Python makes an int of.
        index = json.loads(path.read_text("utf-8-sig"), parse_int=float)
        if isinstance(index, dict) and index.get("type") in ("ctmc", "dtmc"):
            first = index["properties"][0]["name"]
            instances = [
                _instance(path.with_name(file["file"]), point, first)
                for file in index["files"]
                if path.with_name(file["file"]).exists()
                for point in file.get("open-parameter-values") or [{}]
            ]
            name = f"{index['short']} ({index['type'].upper()})"
            found[name] = sorted(instances, key=lambda instance: instance.states)
    return found


def _instance(path: Path, point: dict[str, Any], first: str) -> Instance:
    """Ask for the properties with a published value; if there is none, for the first."""
    constants = ",".join(f"{c['name']}={_spelt(c['value'])}" for c in point.get("values", []))
    states = max((_number(each["number"]) for each in point.get("states", [])), default=math.inf)
    published = {each["property"]: _interval(each["value"]) for each in point.get("results", [])}
    return Instance(path, constants, states, {**published} or {first: None})


def _spelt(value: float | bool) -> str:
    return str(value).lower().removesuffix(".0")


def _interval(value: Any) -> Interval:
    if isinstance(value, dict) and "lower" in value:
        return _number(value["lower"]), _number(value["upper"])
    return _number(value), _number(value)


def _number(value: Any) -> float:
    return (
        math.inf if value == "∞" else float(value["approx"] if isinstance(value, dict) else value)
    )
