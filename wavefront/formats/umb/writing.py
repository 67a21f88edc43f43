"""Writing a chain, with its labels, rewards and variables, as a UMB file."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from wavefront.explicit.limits import check_table
from wavefront.explicit.rearranged import legend_of, listed_rates, own_variables
from wavefront.formats.umb import reading, valuations
from wavefront.formats.umb.archive import bitset, write_archive
from wavefront.language.expressions import Label
from wavefront.matrix.ragged import slices
from wavefront.matrix.space import StateSet, StateSpace
from wavefront.util.arrays import Bools, Ints
from wavefront.util.atomic import FileName
from wavefront.version import __version__

MOST_NAMED_STATES = 1000  # whose names become labels, each of a bit for every state

_DOUBLE, _BOOL = {"type": "double", "size": 64}, {"type": "bool", "size": 1}
_BATCH = 1 << 16


def write_umb(space: StateSpace, path: FileName) -> None:
    """Write the chain in the user's order. A deadlock gets a self-loop, as in PRISM and Storm."""
    from scipy.sparse import diags_array

    rates, index_at = listed_rates(space)
    scope, states = space.scope, space.layout.states

    def flags(members: StateSet) -> Bools:
        return members.indicator().to_numpy()[index_at] != 0

    initial = flags(space.initials)
    loops = space.self_loops().to_numpy()[index_at]
    loops[rates.sum(axis=1) + loops == 0] = 1.0
    rates = rates + diags_array(loops, format="csr")
    leaving, lengths = rates.sum(axis=1), np.diff(rates.indptr)
    arrays: dict[str, Any] = {
        reading.INITIAL: bitset(initial),
        reading.BRANCHES: rates.indptr.astype("<u8"),
        reading.TARGETS: rates.indices.astype("<u8"),
        reading.PROBABILITIES: rates.data,
    }
    system = _system(states, int(initial.sum()), rates.nnz)
    if not scope.discrete:
        system |= {"time": "stochastic", "exit-rate-type": _DOUBLE}
        arrays[reading.PROBABILITIES] = rates.data / np.repeat(leaving, lengths)
        arrays[reading.EXIT_RATES] = leaving

    labels, rewards = {}, {}
    for key, name in _keyed(_label_names(space)).items():
        labels[key] = {"alias": name, "applies-to": ["states"], "type": _BOOL}
        member = flags(space.where(Label(name) if name == "deadlock" else scope.labels[name]))
        arrays[reading.values_file("aps", key, "states")] = bitset(member)
    check_table(states + rates.nnz, len(scope.rewards), str(path))
    for k, (key, name) in enumerate(_keyed(name or "" for name in scope.rewards).items()):
        values = {"states": space.state_reward(k).to_numpy()[index_at]}
        # No mean depends on which of a state's transitions earns.
        if (earned := space.transition_reward(k).to_numpy()[index_at]).any():
            values = values if values["states"].any() else {}
            values["branches"] = np.repeat(earned / leaving, lengths)
        rewards[key] = {"alias": name or key, "applies-to": list(values), "type": _DOUBLE}
        arrays |= {reading.values_file("rewards", key, of): own for of, own in values.items()}

    index = {
        "format-version": 1,
        "format-revision": 0,
        "file-data": {"tool": "Wavefront", "tool-version": __version__},
        "transition-system": system,
        "annotations": {"aps": labels} | ({"rewards": rewards} if rewards else {}),
    }
    _add_variables(space, index_at, index, arrays)
    write_archive(path, index, arrays)


def _system(states: int, initial: int, branches: int) -> dict[str, Any]:
    counts = {"players": 0, "states": states, "initial-states": initial, "choices": states}
    counts |= {"choice-actions": 0, "branches": branches, "branch-actions": 0, "observations": 0}
    sizes = {f"#{name}": count for name, count in counts.items()}
    return {"time": "discrete", **sizes, "branch-probability-type": _DOUBLE}


def _label_names(space: StateSpace) -> list[str]:
    legend = legend_of(space)
    names = legend.labels if legend and len(legend.numbers) > MOST_NAMED_STATES else None
    listed = space.scope.labels if names is None else names
    return ["deadlock", *(name for name in listed if name not in ("init", "deadlock"))]


def _keyed(names: Iterable[str]) -> dict[str, str]:
    """Give each name a key that may name a folder. The keys ascend, since readers may sort them."""
    names = list(names)
    digits = len(str(len(names)))
    return {
        f"{k:0{digits}}-{re.sub('[^0-9a-z_]', '_', name[:40].lower())}": name
        for k, name in enumerate(names, 1)
    }


def _add_variables(
    space: StateSpace, index_at: Ints, index: dict[str, Any], arrays: dict[str, Any]
) -> None:
    if not (variables := space.scope.variables[: len(own_variables(space))]):
        return
    described = {"unique": True, "classes": [{"variables": valuations.layout_of(variables)}]}
    index["valuations"] = {"states": described}
    batches = (space.values(index_at[part]) for part in slices(len(index_at), _BATCH))
    rows = [valuations.packed(variables, values) for values in batches]
    arrays[valuations.VALUATIONS] = np.vstack(rows)
