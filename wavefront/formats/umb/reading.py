"""Reading a chain, with its labels, rewards and variables, from a UMB file.

A state has *choices*, of which a chain's has one at most, and a choice has *branches*. Each of
those has a target and a probability. In continuous time, its rate is that times the exit rate.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wavefront.explicit.generator import Triplets
from wavefront.explicit.limits import check_size, check_table
from wavefront.explicit.listing import Legend, Reward
from wavefront.formats.umb.archive import Archive, type_of
from wavefront.formats.umb.valuations import with_variables
from wavefront.language.document import Node
from wavefront.language.model import SUM_TOLERANCE
from wavefront.matrix.ragged import add_up
from wavefront.util.arrays import Ints
from wavefront.util.atomic import FileName
from wavefront.util.messages import shown

BRANCHES, TARGETS = "choice-to-branches.bin", "branch-to-target.bin"
PROBABILITIES, EXIT_RATES = "branch-to-probability.bin", "state-to-exit-rate.bin"
INITIAL = "state-is-initial.bin"

_CHOICES = "state-to-choices.bin"


def values_file(group: str, key: str, entities: str) -> str:
    """Name the file of a label's or a reward's values."""
    return f"annotations/{group}/{key}/{entities}/values.bin"


def read_umb(path: FileName) -> tuple[Triplets, Legend]:
    """Read a DTMC or a CTMC."""
    archive = Archive(path)
    if (version := archive.index["format-version"]).whole() != 1:
        raise version.error("only version 1 of UMB is supported")
    system = archive.index["transition-system"]
    entries, choice = _entries(archive, system, _is_discrete(system))
    states = entries.states
    labels = {}
    for key, name, node in _annotations(archive, "aps", states):
        if type_of(node["type"]) != ("bool", 1):
            raise node["type"].error("a label must have one bit for each state")
        labels[name] = archive.members(values_file("aps", key, "states"), states)
    initial = archive.members(INITIAL, states)
    if len(initial) != (promised := system["#initial-states"].whole(0)):
        raise archive.error(INITIAL, f"it has {len(initial)} states, but {promised} are promised")
    if len(initial):
        labels["init"] = initial
    rewards = tuple(
        _reward(archive, key, name, node, entries, choice, system["#choices"].whole())
        for key, name, node in _annotations(archive, "rewards", states)
    )
    legend = Legend(range(states), labels=labels, rewards=rewards)
    if (valuations := archive.index.get("valuations")) and (described := valuations.get("states")):
        legend = with_variables(legend, archive, described)
    return entries, legend


def _is_discrete(system: Node) -> bool:
    """Refuse, by name, what is not a chain."""
    time = system["time"].among(("discrete", "stochastic", "urgent-stochastic"), "kind of time")
    players, observed = system["#players"].whole(0), system.get("#observations")
    if time == "urgent-stochastic":
        kind = "Markov automaton"
    elif players > 1:
        kind = "game"
    elif not system.get("branch-probability-type"):
        kind = "labelled transition system"
    elif players:
        kind = "partially observable " * bool(observed and observed.value)
        kind += "continuous-time " * (time == "stochastic") + "Markov decision process"
    else:
        return time == "discrete"
    raise system.error(f"the model is a {kind}, which is not supported; only a CTMC or a DTMC is")


def _entries(archive: Archive, system: Node, discrete: bool) -> tuple[Triplets, Ints]:
    """Return the transitions, and each one's choice."""
    states, choices, branches = (
        system[f"#{k}"].whole(0) for k in ("states", "choices", "branches")
    )
    check_size(states, branches, system.place)
    if choices > states:
        raise system.error("there are more choices than states, but a chain has one for each")
    chooser = archive.owners(_CHOICES, states, choices)
    if (twice := np.diff(chooser) == 0).any():
        raise archive.error(_CHOICES, f"state {chooser[twice.argmax()]} has several choices")
    choice = archive.owners(BRANCHES, choices, branches)
    row, column = chooser[choice], np.zeros(branches, np.int32)
    if TARGETS in archive or states > 1:
        column = archive.indices(TARGETS, branches, states).astype(np.int32)
    value = archive.reals(PROBABILITIES, branches, system["branch-probability-type"])
    sums, moving = add_up(row, value, states), np.bincount(row, minlength=states) > 0
    if not discrete:
        exit_rates = archive.reals(EXIT_RATES, states, system["exit-rate-type"])
        moving = exit_rates > 0
        with np.errstate(over="ignore"):
            value *= exit_rates[row]
    if (off := moving & (np.abs(sums - 1) > SUM_TOLERANCE)).any():
        k = int(off.argmax())
        cause = f"the probabilities sum to {sums[k]:.12g}, not to 1, in state {k}"
        raise archive.error(PROBABILITIES, cause)
    entries = Triplets(states, row, column, value, archive.source, loops=True)
    return replace(entries, continuous=not discrete, discrete=discrete), choice


def _annotations(archive: Archive, group: str, states: int) -> Iterator[tuple[str, str, Node]]:
    """Yield each label or reward with its key and its name."""
    groups, names = archive.index.get("annotations"), set()
    members = found.members() if groups and (found := groups.get(group)) else {}
    check_table(states, len(members), archive.source)
    for key, node in members.items():
        name = (alias.text() if (alias := node.get("alias")) else "") or key
        if name in names:
            raise node.error(f"the name {shown(name)} is used twice")
        if node.get("probability-type"):
            raise node.error("random labels and rewards are not supported")
        names.add(name)
        yield key, name, node


def _reward(
    archive: Archive, key: str, name: str, node: Node, entries: Triplets, choice: Ints, choices: int
) -> Reward:
    counts = {"states": entries.states, "choices": choices, "branches": len(choice)}
    values = {}
    for each in node.some("applies-to"):
        entities = each.among(counts, "part of a chain")
        if (file := values_file("rewards", key, entities)) in archive:
            values[entities] = archive.reals(file, counts[entities], node["type"], signed=True)
    per_time = values.pop("states", None)
    if not values:
        return Reward(name, per_time)
    with np.errstate(over="ignore", invalid="ignore"):
        per_step = sum(own[choice] if of == "choices" else own for of, own in values.items())
        earned = add_up(entries.row, per_step * entries.value, entries.states)
    if not np.isfinite(earned).all():
        raise node.error("a reward times its rate is not finite")
    return Reward(name, per_time, earned)
