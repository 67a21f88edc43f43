"""PRISM's explicit files: .tra with its companions, or all of them in one .pexp."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from wavefront.errors import InputError
from wavefront.explicit.generator import Triplets
from wavefront.explicit.limits import check_size, check_table
from wavefront.explicit.listing import Legend, Reward
from wavefront.formats.companions import companions, split_name
from wavefront.formats.text.decimals import integer, real
from wavefront.formats.text.lines import Lines
from wavefront.formats.text.records import Record, Records, parser
from wavefront.language.model import Variable
from wavefront.matrix.ragged import add_up
from wavefront.util.arrays import Bools, Ints
from wavefront.util.messages import shown

_SECTION = re.compile(
    rb"# (States|Labels|Reward structure[^\n]*\n# (State|Transition) rewards)[ \t]*\n"
)
_KINDS = {b"States": "sta", b"Labels": "lab", b"State": "srew", b"Transition": "trew"}
_TYPE = re.compile(r"# *Transitions *\((\w+)\)")
_NAME = re.compile(r'# *Reward structure:? *"([^"]*)"')
_LABEL = re.compile(r'\s*([0-9]{1,9})\s*=\s*"([^"]+)"')
_ACTION = re.compile(rb"^[0-9]+ +[0-9]+ +\S+ +[A-Za-z_[]", re.MULTILINE)
_state_reward = parser("#", 2, "a state and a reward")
_TRUTH = {"false": 0, "true": 1}


def read_prism(lines: Lines) -> tuple[Triplets, Legend]:
    """Read a chain from a .tra file and those beside it, or from a .pexp file."""
    if split_name(lines.source)[1] == ".pexp":
        parts = _sections(lines)
    else:
        beside = companions(lines.source)
        parts = ((kind, split_name(path)[0], Lines.of(path)) for kind, path in beside)
    entries, initial = _transitions(lines)
    legend = Legend(range(entries.states), labels={"init": np.unique(initial)} if initial else {})
    halves = []
    for kind, stem, part in parts:
        if kind == "sta":
            legend = _with_variables(legend, part)
        elif kind == "lab":
            legend = replace(legend, labels={**legend.labels, **_labels(part, entries.states)})
        else:
            halves.append((kind, stem, read_reward(part, kind, entries)))
    return entries, replace(legend, rewards=tuple(reward for _, reward in joined(halves)))


def read_reward(lines: Lines, kind: str, entries: Triplets) -> Reward:
    """Read a .srew or a .trew file. Call it before the entries are checked and overwritten."""
    comments, states, count = _header(lines, "rewards")
    name = next((found[1] for line in comments if (found := _NAME.match(line))), None) or None
    if states != entries.states:
        raise InputError(
            f"these rewards are for {states} states, not {entries.states}", lines.place
        )
    check_size(states, count, lines.place)
    if kind == "trew":
        records = Records(lines, "i i r w", "rewards", count).read(_transition)
        return _per_transition(name, records, entries)
    records = Records(lines, "i r", "rewards", count).read(_state_reward)
    state, values = records.require_within(0, 0, states), np.zeros(states)
    records.require_distinct(state)
    values[state] = records.reals
    return Reward(name, values)


def joined(halves: Iterable[tuple[str, str, Reward]]) -> list[tuple[str, Reward]]:
    """Pair the halves, each a kind, a file's stem and its rewards. Return stems and structures.

    They pair by name. Where one has none, as in PRISM's export by rows, they pair by stem.
    """
    structures: list[tuple[str, dict[str, Reward]]] = []
    for kind, stem, half in halves:
        for own_stem, own in structures:
            names = {half.name, *(other.name for other in own.values())}
            if kind not in own and (own_stem == stem if None in names else len(names) == 1):
                own[kind] = half
                break
        else:
            structures.append((stem, {kind: half}))
    rewards = []
    for stem, own in structures:
        state, transition = (own.get(kind, Reward(None)) for kind in ("srew", "trew"))
        name = state.name or transition.name
        rewards.append((stem, replace(transition, name=name, state=state.state)))
    return rewards


def _sections(lines: Lines) -> Iterator[tuple[str, str, Lines]]:
    """End `lines` after the transitions, and return the other sections as if they were files."""
    found = list(_SECTION.finditer(lines.data))
    starts = [match.start() for match in found] + [lines.end]
    lines.end, sections, number, structure = starts[0], [], 0, 0
    for match, before, start, end in zip(found, [0, *starts], starts, starts[1:], strict=False):
        number += lines.data[before:start].count(b"\n")
        kind = _KINDS[match[2] or match[1]]
        structure += kind == "srew"
        sections.append((kind, str(structure), replace(lines, at=start, end=end, number=number)))
    return iter(sections)


def _header(lines: Lines, noun: str) -> tuple[list[str], int, int]:
    """Return the leading comments, the number of states and the number of entries."""
    comments = []
    with lines.blamed():
        for line in filter(None, map(str.strip, lines)):
            if not line.startswith("#"):
                break
            if (found := _TYPE.match(line)) and found[1].upper() not in ("CTMC", "DTMC"):
                raise InputError(f"the model is of type {found[1]}, not a CTMC or a DTMC")
            comments.append(line)
        else:
            raise InputError(f"the file ends before the numbers of states and {noun}")
        words = line.split()
        if not all(re.fullmatch("[0-9]+", word) for word in words) or len(words) != 2:
            choices = "; a third number marks a model with choices" if len(words) > 2 else ""
            cause = f"expected PRISM's header, the numbers of states and {noun}, not {shown(line)}"
            raise InputError(cause + choices)
        return comments, integer(words[0]), integer(words[1])


def _transitions(lines: Lines) -> tuple[Triplets, list[int]]:
    """Return the transitions, and the initial states that lines such as ``- 3 -`` name."""
    comments, states, count = _header(lines, "transitions")
    check_size(states, count, lines.place)
    initial = []

    def parse(line: str) -> list[Record]:
        if line.startswith("- ") and line.split()[::2] == ["-", "-"]:
            initial.append(_state(line.split()[1], states))
            return []
        return _transition(line)

    records = Records(lines, "i i r w", "transitions", count).read(parse)
    row, column = (records.require_within(field, 0, states) for field in (0, 1))
    types = {found[1].upper() for found in map(_TYPE.match, comments) if found}
    entries = Triplets(
        *(states, row, column, records.reals, lines.source),
        line=records.line,
        loops=True,
        has_actions=lambda: bool(_ACTION.search(lines.data, 0, lines.end)),
        continuous="CTMC" in types,
        discrete="DTMC" in types,
    )
    return entries, initial


def _transition(line: str) -> list[Record]:
    """Read ``source target value [action]``, or a whole row: ``source value:target ...``."""
    words = line.partition("#")[0].split()
    if len(words) > 2 and words[2].startswith("["):
        raise InputError("interval models are not supported: a transition needs one number")
    if len(words) > 1 and ":" in words[1]:
        pairs = [(*word.split(":"), "") for word in words[1:]]
        return [(integer(words[0]), integer(pair[1]), real(pair[0])) for pair in pairs]
    if len(words) == 3 or (len(words) == 4 and (words[3][0].isalpha() or words[3][0] in "_[")):
        return [(integer(words[0]), integer(words[1]), real(words[2]))]
    if len(words) > 1:
        raise InputError(f"expected a source, a target and a value, not {shown(line)}")
    if words:
        integer(words[0])  # an empty row
    return []


def _state(text: str, states: int) -> int:
    if not 0 <= (state := integer(text.strip())) < states:
        raise InputError(f"there is no state {state}; they run from 0 to {states - 1}")
    return state


def _per_transition(name: str | None, records: Records, entries: Triplets) -> Reward:
    """Weigh each reward by its transition's rate.

    Several actions may join one pair of states. PRISM's symbolic engines then give the pair one
    reward, the mean. Its explicit engine, which sorts a state's transitions by target, gives one
    for each action but leaves out zeros, so that nothing tells which action earns the others.
    """
    states = entries.states
    source, target = (records.require_within(field, 0, states) for field in (0, 1))
    if not records.count:
        return Reward(name)
    have, want = (
        a.astype(np.int64) * states + b
        for a, b in ((entries.row, entries.column), (source, target))
    )
    ascending = bool((have[1:] >= have[:-1]).all())
    by_pair, order = np.argsort(have, kind="stable"), np.argsort(want, kind="stable")
    have, want, rate = have[by_pair], want[order], entries.value[by_pair]
    first, own_first = np.searchsorted(have, want), np.searchsorted(want, want)
    listed = np.searchsorted(have, want, side="right") - first
    rewarded = np.searchsorted(want, want, side="right") - own_first

    def fault(bad: Bools, cause: str) -> InputError:
        k = int(order[bad].min())
        return records.error(k, f"the transition from {source[k]} to {target[k]} {cause}")

    if (listed == 0).any():
        raise fault(listed == 0, "has a reward but does not exist")
    if (rewarded > listed).any():
        raise fault(rewarded > listed, "has more than one reward")
    if not (rewarded < listed).any():
        rate = rate[first + np.arange(len(want)) - own_first]
    elif rewarded.max() == 1 and not (ascending and entries.has_actions()):
        pairs, start = np.unique(have, return_index=True)
        rate = np.add.reduceat(rate, start)[np.searchsorted(pairs, want)]
    else:
        cause = "has several actions, and the file does not say which of them earn this reward; "
        cause += "export it with PRISM's hybrid engine and actions=false"
        return Reward(name, refusal=str(fault(rewarded < listed, cause)))
    earned = rate * records.reals[order]
    return Reward(name, transition=add_up(source[order], earned, states))


def _with_variables(legend: Legend, lines: Lines) -> Legend:
    states = len(legend.numbers)
    header = next(lines.content("#"), "")
    names = [name.strip() for name in header[1:-1].split(",")]
    if header[:1] + header[-1:] != "()" or not all(names) or len(set(names)) < len(names):
        raise InputError(
            f"expected the variables' names, as (x,y), not {shown(header)}", lines.place
        )
    check_table(states, len(names), lines.source)
    first = next(replace(lines).content("#"), "").strip(")").partition("(")[2].split(",")
    boolean = [word.strip() in _TRUTH for word in (first + [""] * len(names))[: len(names)]]

    def parse(line: str) -> list[Record]:
        if line.startswith("#"):
            return []
        state, _, rest = (part.strip() for part in line.partition(":"))
        words = [word.strip() for word in rest[1:-1].split(",")]
        if rest[:1] + rest[-1:] != "()" or [word in _TRUTH for word in words] != boolean:
            raise InputError(
                f"expected a state and its values of {shown(header)}, not {shown(line)}"
            )
        return [[integer(state), *(_TRUTH[w] if w in _TRUTH else integer(w) for w in words)]]

    form = "i:(" + ",".join("b" if each else "i" for each in boolean) + ")"
    records = Records(lines, form, "states", states).read(parse)
    state = records.require_within(0, 0, states)
    records.require_distinct(state)
    values = np.empty((states, len(names)), np.int32)
    values[state] = records.integers[1:].T
    if names == ["state"] and not boolean[0] and (values[1:] > values[:-1]).all():
        return replace(legend, numbers=values[:, 0].astype(np.int64))
    ranges = zip(
        names, values.min(axis=0).tolist(), values.max(axis=0).tolist(), boolean, strict=True
    )
    variables = tuple(
        Variable(n, 0, 1, b) if b else Variable(n, low, high) for n, low, high, b in ranges
    )
    return replace(legend, variables=variables, values=values)


def _labels(lines: Lines, states: int) -> dict[str, Ints]:
    with lines.blamed():
        header, at = next(lines.content("#"), ""), 0
        names: dict[int, str] = {}
        while at < len(header) or not names:
            if not (found := _LABEL.match(header, at)) or int(found[1]) in names:
                raise InputError(f'expected labels such as 0="init", not {shown(header[at:])}')
            names[int(found[1])], at = found[2], found.end()
        if len(set(names.values())) < len(names):
            raise InputError("two labels have the same name")
        members: dict[int, list[int]] = {number: [] for number in names}
        for line in lines.content("#"):
            text, colon, numbers = line.partition(":")
            if not colon:
                raise InputError(f"expected a state, a colon and its labels, not {shown(line)}")
            state = _state(text, states)
            for number in map(integer, numbers.split()):
                if number not in members:
                    raise InputError(f"the header has no label {number}")
                members[number].append(state)
    return {names[k]: np.array(sorted(set(each)), np.int64) for k, each in members.items()}
