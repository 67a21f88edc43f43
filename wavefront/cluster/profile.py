"""Cluster profiles: versioned TOML. Each table is a class here, and each key one of its fields."""

from __future__ import annotations

import difflib
import json
import os
import re
import tomllib
from collections.abc import Callable, Collection
from dataclasses import MISSING, asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from wavefront.errors import InputError, Place
from wavefront.util.text import read_text

VERSION = 1
SCHEDULERS = ("slurm", "pbs")

_MOST_BYTES = 2**20

Rule = tuple[str, Callable[[Any], object]]  # what is wanted, and the test of it


def _between(low: float, high: float, *kinds: type) -> Rule:
    noun = "a number" if float in kinds else "a whole number"
    return f"{noun} from {low:g} to {high:g}", lambda v: type(v) in kinds and low <= v <= high


def _matching(wanted: str, pattern: str) -> Rule:
    return wanted, lambda v: isinstance(v, str) and re.fullmatch(pattern, v)


_COUNT = _between(1, 10**6, int)
_AMOUNT = _between(1e-3, 1e6, int, float)
_DELAY = _between(0, 1e6, int, float)
_FLAG: Rule = "true or false", lambda v: isinstance(v, bool)
_TEXT: Rule = "text in quotes", lambda v: isinstance(v, str)
# Schedulers read their directives by rules of their own, so these take nothing that needs quotes.
_NAME = _matching("a name of letters, digits and _.,@+-", r"([A-Za-z0-9_][A-Za-z0-9_.,@+-]*)?")
_SCHEDULER = _matching('"slurm", "pbs" or "none"', "|".join((*SCHEDULERS, "none")))
_LINES: Rule = (
    "a list of one-line texts in quotes",
    lambda v: isinstance(v, list) and all(isinstance(s, str) and s.isprintable() for s in v),
)


def _key(rule: Rule, default: Any = MISSING) -> Any:
    return field(default=default, metadata={"rule": rule})


@dataclass(frozen=True)
class Hosts:
    """The table [hosts]: how many there are, and what each has."""

    count: int = _key(_COUNT)
    cores: int = _key(_COUNT)
    memory_gb: float = _key(_AMOUNT)
    memory_gb_per_s: float = _key(_AMOUNT)  # all cores together

    @property
    def memory_bytes(self) -> float:
        return 1e9 * self.memory_gb


@dataclass(frozen=True)
class Core:
    """The table [core]: one core's speed."""

    ns_per_transition: float = _key(_AMOUNT)
    us_per_batch: float = _key(_DELAY, 8.0)  # the Python around one call of the kernel
    us_per_message: float = _key(_DELAY, 3.0)  # at each end
    copy_gb_per_s: float = _key(_AMOUNT, 8.0)
    slowdown: float = _key(_between(1, 1e6, int, float), 1.0)  # when all of a host's cores compute


@dataclass(frozen=True)
class Network:
    """The table [network]: the links between hosts."""

    latency_us: float = _key(_DELAY)
    gbit_per_s: float = _key(_AMOUNT)  # of each host's link, each way
    rdma: bool = _key(_FLAG, False)  # else the cores at both ends copy each message


@dataclass(frozen=True)
class Jobs:
    """The table [jobs]: how batch jobs are submitted."""

    scheduler: str = _key(_SCHEDULER, "none")
    hours: float = _key(_between(0.01, 8760, int, float), 24.0)
    queue: str = _key(_NAME, "")
    account: str = _key(_NAME, "")
    directives: tuple[str, ...] = _key(_LINES, ())
    setup: tuple[str, ...] = _key(_LINES, ())  # shell commands
    launcher: tuple[str, ...] = _key(_LINES, ())  # words
    python: str = _key(_matching("a path in quotes", r"(|[^\0]*[^\0/.])"), "")


@dataclass(frozen=True)
class Profile:
    """A description of a cluster, from which `plan` predicts."""

    hosts: Hosts
    core: Core
    network: Network | None = None  # one host needs none
    jobs: Jobs = Jobs()
    description: str = ""

    def to_toml(self) -> str:
        """Write the profile so that `parse_profile` reads it back."""
        lines = [f"version = {VERSION}", f"description = {_literal(self.description)}"]
        for name in _TABLES:
            if table := getattr(self, name):
                lines += ["", f"[{name}]"]
                lines += [f"{key} = {_literal(value)}" for key, value in asdict(table).items()]
        return "\n".join(lines) + "\n"


_TABLES = {"hosts": Hosts, "core": Core, "network": Network, "jobs": Jobs}


def shipped() -> dict[str, Path]:
    """Return the profiles that come with the package: in a wheel, or else in the checkout."""
    here = Path(__file__).resolve().parent
    folder = here / "profiles" if (here / "profiles").is_dir() else here.parents[1] / "clusters"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_profile(name: str) -> Profile:
    """Read a profile from a file, or the shipped one of that name."""
    return parse_profile(read_text(profile_path(name), _MOST_BYTES), name)


def profile_path(name: str) -> Path:
    """Find a file, or else the shipped profile of that name."""
    if os.path.lexists(name) and not os.path.isdir(name):
        return Path(name)
    if (found := shipped().get(name.lower().removesuffix(".toml"))) is None:
        cause = f"no such file; the shipped profiles are {', '.join(shipped())}"
        raise InputError(cause, Place(name))
    return found


def parse_profile(text: str, source: str) -> Profile:
    """Read a profile from its text. An error names the line in `source`."""
    reader = _Reader(text, source)
    document = reader.document()
    if "version" not in document:
        raise reader.fault(f"a cluster profile must start with version = {VERSION}")
    if type(version := document["version"]) is not int or version != VERSION:
        cause = f"this release reads profiles of version {VERSION}, not {_literal(version)}"
        raise reader.fault(cause, "", "version")
    reader.require_known("", document, ("version", "description", *_TABLES))
    description = reader.value("", "description", document.get("description", ""), _TEXT)
    tables = {
        name: reader.table(name, document.get(name, {}))
        for name in _TABLES
        if name in document or name != "network"
    }
    profile = Profile(**tables, description=description)
    if profile.hosts.count > 1 and not profile.network:
        raise reader.fault("several hosts need the table [network]", "hosts", "count")
    return profile


class _Reader:
    """A checker of the parsed document, which finds the line of each fault in the text."""

    def __init__(self, text: str, source: str) -> None:
        self._text, self._source = text, source

    def document(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self._text)
        except RecursionError:
            raise self.fault("the file is nested too deeply for a cluster profile") from None
        except ValueError as error:
            cause, _, position = str(error).partition(" (at ")
            line = int(found[1]) if (found := re.match(r"line (\d+)", position)) else 0
            shown = f": {self._text.split(chr(10))[line - 1].strip()[:80]}" if line else ""
            raise InputError(f"not TOML ({cause}){shown}", Place(self._source, line)) from None

    def table(self, name: str, given: Any) -> Any:
        if not isinstance(given, dict):
            raise self.fault(f"{name} must be a table, headed [{name}]", "", name)
        keys = {key.name: key for key in fields(_TABLES[name])}
        self.require_known(name, given, keys)
        for key in keys.values():
            if key.default is MISSING and key.name not in given:
                raise self.fault(f"the table [{name}] needs the key {key.name}", "", name)
        return _TABLES[name](
            **{k: self.value(name, k, v, keys[k].metadata["rule"]) for k, v in given.items()}
        )

    def value(self, table: str, key: str, value: Any, rule: Rule) -> Any:
        wanted, holds = rule
        if not holds(value):
            cause = f"{_dotted(table, key)} must be {wanted}, not {_literal(value)[:80]}"
            raise self.fault(cause, table, key)
        return tuple(value) if isinstance(value, list) else value

    def require_known(self, table: str, given: Collection[str], known: Collection[str]) -> None:
        for key in given:
            if key in known:
                continue
            homes = [name for name, kind in _TABLES.items() if key in kind.__annotations__]
            if homes:
                advice = f"it belongs in the table [{homes[0]}]"
            elif close := difflib.get_close_matches(key.lower(), known, 1):
                advice = f"is {close[0]} meant?"
            else:
                advice = f"the keys there are {', '.join(known)}"
            raise self.fault(f"unknown key {_dotted(table, key)}; {advice}", table, key)

    def fault(self, cause: str, table: str = "", key: str = "") -> InputError:
        current = ""
        for number, line in enumerate(self._text.split("\n") if key else (), 1):
            if header := re.match(r"\s*\[+\s*([\w.-]+)\s*\]", line):
                current = header[1]
                found = not table and current == key
            else:
                found = current == table and line.partition("=")[0].strip(" \t\"'") == key
            if found:
                return InputError(cause, Place(self._source, number))
        return InputError(cause, Place(self._source))


def _dotted(table: str, key: str) -> str:
    return f"{table}.{key}" if table else key


def _literal(value: Any) -> str:
    """JSON's numbers, flags, strings and lists are TOML's too."""
    return json.dumps(value, ensure_ascii=False, default=str)
