"""Storm's direct encoding (.drn), which PRISM writes too."""

from __future__ import annotations

import re
from array import array
from collections import defaultdict
from dataclasses import replace

import numpy as np

from wavefront.errors import InputError, Place
from wavefront.explicit.generator import Triplets, rounding_of
from wavefront.explicit.limits import check_size, check_table
from wavefront.explicit.listing import Legend, Reward
from wavefront.formats.text.decimals import integer, real
from wavefront.formats.text.lines import Lines
from wavefront.formats.text.records import Record, Records
from wavefront.util.arrays import Floats
from wavefront.util.messages import shown

# Storm names a label after its expression, so "!" starts an exit rate or a label such as !(x=1).
_EXIT_RATE = r"!\s*([-+$.0-9][^\s\[]*)"
_STATE = re.compile(rf"state\s+(\S+)(?:\s+{_EXIT_RATE})?\s*(?:\[([^\]]*)\])?(.*)")
_ACTION = re.compile(r"action\s+[^\s\[]+\s*(?:\[([^\]]*)\])?")
_LABEL = re.compile(r'"([^"]+)"|([^\s"]+)')
_LABELS = re.compile(rf'(?:\s*+(?:"[^"]+"|(?![{{[]|!\s|{_EXIT_RATE})[^\s"]++)(?!\S))*')
_BY_PRISM = re.compile(rb"(?i)\s*// *Exported by prism")
_TYPES = ("CTMC", "DTMC")
_SECTIONS = (
    "type",
    "value_type",
    "parameters",
    "placeholders",
    "reward_models",
    "nr_states",
    "nr_choices",
)


def read_drn(lines: Lines) -> tuple[Triplets, Legend]:
    """Read a chain, with its labels and rewards, from a .drn file."""
    with lines.blamed():
        body = _Body(lines, _header(lines))
    check_size(body.states, 0, lines.place)
    records = body.records.read(body.parse)
    states, found = body.states, len(body.first_entry)
    if found != states:
        cause = f"the header promises {states} states, but {found} were found"
        raise InputError(f"the file is truncated: {cause}", Place(lines.source))
    if body.first_entry[0]:
        raise records.error(0, "a transition comes before the first state")
    check_size(states, records.count, Place(lines.source))
    row = np.repeat(np.arange(states, dtype=np.int32), np.diff([*body.first_entry, records.count]))
    column, rate = records.require_within(0, 0, states), records.reals
    entries = Triplets(states, row, column, rate, lines.source, line=records.line, loops=True)
    entries = replace(entries, continuous=not body.discrete, discrete=body.discrete)

    # The exit rates are the only sign of a file that was cut within its last state.
    leaving, stated = np.bincount(row, rate, states), np.array(body.exit_rate)
    if (np.abs(leaving - stated) > 1e-9 * stated).any() and rate.min(initial=0) >= 0:
        slack = rounding_of(rate, stated, decimals=False)
        off = np.abs(leaving - stated) > np.bincount(row, slack(rate), states) + slack(stated)
        if off.any():
            k = int(off.argmax())
            cause = f"state {k} has the exit rate {stated[k]:.12g}, "
            cause += f"but its rates sum to {leaving[k]:.12g}"
            cause += "; the file may be truncated" if k == states - 1 else ""
            raise InputError(cause, Place(lines.source, body.line[k]))

    labels = {name: np.unique(members) for name, members in body.labels.items()}
    rewards = []
    for k, name in enumerate(body.names):
        per_time, per_step = (table[k] if table[k].any() else None for table in body.rewards())
        rewards.append(
            Reward(name or None, per_time, None if per_step is None else per_step * leaving)
        )
    if _BY_PRISM.match(lines.data):
        rewards.reverse()  # it lists the model's last structure first
        if (row[1:] == row[:-1]).any():
            rewards = [replace(each, warning=_dropped(each, lines.source)) for each in rewards]
    return entries, Legend(range(states), labels=labels, rewards=tuple(rewards))


def _dropped(reward: Reward, source: str) -> str:
    """PRISM gives a state's only action the reward of one transition, be it zero."""
    name = f'"{reward.name}"' if reward.name else "the reward structure"
    cause = "PRISM's .drn export drops the transition rewards of all but one transition of a state"
    if reward.transition is None:
        effect = f"If {name} has transition rewards in the model, its values are wrong"
    else:
        effect = f"Values of {name} are wrong unless all transitions of a state earn the same"
    return f"{source}: {cause}. {effect}; export the model as .tra with .srew and .trew."


def _header(lines: Lines) -> dict[str, list[str]]:
    """Return the lines of each section. They are not stripped: a reward's name may be empty."""
    sections: dict[str, list[str]] = {}
    current = None
    for line in lines:
        text = line.strip()
        if text == "@model":
            return sections
        if text.startswith("@"):
            name, _, value = (part.strip() for part in text[1:].partition(":"))
            if name not in _SECTIONS or name in sections:
                raise InputError(f"the section {shown(text)} is unknown or repeated")
            current = sections[name] = [value] if value else []
            if name == "type" and value.upper() not in _TYPES:
                raise InputError(f"the model is of type {shown(value)}, not a CTMC or a DTMC")
            if name == "value_type" and "interval" in value:
                raise InputError("interval models are not supported")
            if name == "value_type" and value not in ("double", "rational"):
                raise InputError(f"the values are of type {shown(value)}, not plain numbers")
        elif text and current is None and not text.startswith("//"):
            raise InputError(f"expected '@type: CTMC', not {shown(text)}")
        elif line and current is not None and not text.startswith("//"):
            current.append(line)
    raise InputError("the file ends before @model")


class _Body:
    """The states, labels and rewards of a .drn file, as far as it has been read."""

    def __init__(self, lines: Lines, sections: dict[str, list[str]]) -> None:
        text = {name: " ".join(content).strip() for name, content in sections.items()}
        for name in ("type", "nr_states"):
            if not text.get(name):
                raise InputError(f"@{name} must be given before @model")
        if text["type"].upper() not in _TYPES:
            raise InputError(f"the type {shown(text['type'])} is not CTMC or DTMC")
        self.discrete = text["type"].upper() == "DTMC"
        if text.get("parameters"):
            raise InputError(f"the parameters {shown(text['parameters'])} need values")
        self.states = integer(text["nr_states"])
        if integer(text.get("nr_choices") or "0") not in (0, self.states):
            raise InputError("@nr_choices must equal @nr_states, as a chain has no choices")
        self._values = {}
        for line in filter(str.strip, sections.get("placeholders", ())):
            name, _, value = line.partition(":")
            self._values[name.strip()] = real(value.strip())
        self._given_names = " ".join(sections.get("reward_models", ()))
        self.names = self._given_names.split()
        self._lines, self._has_action = lines, False
        self.records = Records(lines, "i:r", "transitions")
        self.first_entry, self.line, self.exit_rate = array("q"), array("q"), array("d")
        self.labels: dict[str, array[int]] = defaultdict(lambda: array("q"))
        self._rewards: Floats | None = None

    def rewards(self) -> Floats:
        """The rewards by state and by action, each with a row a structure."""
        if self._rewards is None:
            check_table(self.states, 2 * len(self.names), self._lines.source)
            self._rewards = np.zeros((2, len(self.names), self.states))
        return self._rewards

    def parse(self, line: str) -> list[Record]:
        state = len(self.first_entry)
        if found := _STATE.fullmatch(line):
            if integer(found[1]) != state:
                raise InputError(f"expected state {state}, not {shown(found[1])}")
            if state >= self.states:
                raise InputError(f"the header promises only {self.states} states")
            self.first_entry.append(self.records.count)
            self.line.append(self._lines.number)
            self.exit_rate.append(self._number(found[2]) if found[2] else np.nan)
            self._reward(0, state, found[3])
            if not _LABELS.fullmatch(found[4]):
                raise InputError(f"expected labels, not {shown(found[4])}")
            for quoted, bare in _LABEL.findall(found[4]):
                self.labels[quoted or bare].append(state)
            self._has_action = False
        elif state and (found := _ACTION.fullmatch(line)):
            if self._has_action:
                raise InputError(
                    f"state {state - 1} has a second action, but a chain has no choices"
                )
            self._reward(1, state - 1, found[1])
            self._has_action = True
        elif not line.startswith("//"):
            target, colon, rate = line.partition(":")
            if not colon:
                counts = f"the header promises {self.states} states, and {state} were found"
                cut = f"; {counts}" if self._lines.at > self._lines.end else ""
                raise InputError(
                    f"expected a state, an action or 'target : rate', not {shown(line)}{cut}"
                )
            return [(integer(target.strip()), self._number(rate.strip()))]
        return []

    def _number(self, text: str) -> float:
        return self._values[text] if text in self._values else real(text)

    def _reward(self, kind: int, state: int, text: str | None) -> None:
        if not text:
            return
        words = text.split(",")
        if len(words) > len(self.names) and self._rewards is None:
            # A structure without a name leaves only a space in the header.
            names = re.split("[ \t]", self._given_names)
            self.names = (names + [""] * len(words))[: len(words)]
        if len(words) != len(self.names):
            raise InputError(f"expected {len(self.names)} rewards, not {shown(text)}")
        table = self.rewards()
        for k, word in enumerate(words):
            if (word := word.strip()) != "0":
                table[kind, k, state] = self._number(word)
