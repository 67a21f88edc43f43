"""Writing a chain as .mtx, .npz, .tra or .umb, in the user's order."""

from __future__ import annotations

import gzip
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from wavefront.errors import InputError, Place
from wavefront.explicit.rearranged import legend_of, listed_rates, own_variables, with_diagonal
from wavefront.formats.binary import INIT_ARRAY
from wavefront.formats.companions import companions, split_name
from wavefront.formats.market import INIT_COMMENT
from wavefront.formats.text.printing import ROWS, TRUTH, Column, Words, printed, shortest
from wavefront.language.expressions import Label
from wavefront.language.model import Scope
from wavefront.matrix.ragged import slices
from wavefront.matrix.space import StateSpace, staying
from wavefront.util.arrays import Floats, Ints
from wavefront.util.atomic import FileName, check_writable, replacing

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Text = Iterable[str | Sequence[Column]]


def chain_files(path: FileName, scope: Scope | None) -> list[Path]:
    """List the files that an export writes. Without a scope, leave out those of the rewards."""
    path, (stem, extension) = Path(path), split_name(path)
    if extension != ".tra":
        return [path]
    count = len(scope.rewards) if scope else 0
    owners = [stem] if count == 1 else [f"{stem}{k + 1}" for k in range(count)]
    names = [f"{stem}.sta", f"{stem}.lab"]
    names += [f"{owner}.{kind}" for owner in owners for kind in ("srew", "trew")]
    return [path, *(path.with_name(name + ".gz" * _packed(path)) for name in names)]


def check_chain_path(path: FileName, scope: Scope | None = None) -> None:
    """Raise InputError unless a chain can be exported to this path."""
    extension, packed = split_name(path)[1], _packed(path)
    if extension not in (".mtx", ".tra") and (extension not in (".npz", ".umb") or packed):
        cause = "a chain is exported as .mtx, .tra (either with .gz or without), .npz or .umb"
        raise InputError(cause, Place(os.fspath(path)))
    for each in (path, *chain_files(path, scope)[1:]):
        check_writable(each)
    if scope and extension == ".tra":
        _check_neighbours(Path(path), scope)


def _check_neighbours(path: Path, scope: Scope) -> None:
    """No older file may be taken for a part of this chain, nor another chain's be replaced."""
    stem, names = split_name(path)[0], scope.rewards
    written = set(map(split_name, chain_files(path, scope)))
    for _, old in companions(path, following=len(names) if len(names) > 1 else 0):
        if split_name(old) not in written:
            cause = (
                f"{old.name} would be read as part of this chain; remove it, or export elsewhere"
            )
            raise InputError(cause, Place(os.fspath(path)))
    for own, extension in written:
        owned = any(path.with_name(f"{own}.tra{packing}").exists() for packing in ("", ".gz"))
        if own != stem and extension == ".srew" and owned:
            cause = f"{own}{extension} is needed for the rewards, but belongs to {own}.tra"
            raise InputError(f"{cause}; choose another name", Place(os.fspath(path)))


def export_chain(space: StateSpace, path: FileName) -> None:
    """Write the generator, UMB or PRISM's files. No file is replaced until all are complete."""
    check_chain_path(path, space.scope)
    if split_name(path)[1] == ".umb":
        from wavefront.formats.umb.writing import write_umb

        return write_umb(space, path)
    rates, index_at = listed_rates(space)
    initial, extension = int(space.positions(np.array([space.initial]))[0]), split_name(path)[1]
    if extension != ".tra" and (count := space.initials.size) > 1:
        cause = f"{extension} holds one initial state, but the chain has {count:,}"
        raise InputError(f"{cause}; export a .tra or a .umb", Place(os.fspath(path)))
    if extension == ".npz":
        matrix = _square(space, rates, index_at)
        arrays: dict[str, Any] = {
            name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")
        }
        arrays |= {"format": b"csr", "_is_array": True, INIT_ARRAY: initial}
        with replacing(path) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)
    elif extension == ".mtx":
        matrix, states = _square(space, rates, index_at), space.layout.states
        banner = "%%MatrixMarket matrix coordinate real general"
        header = f"{banner}\n{INIT_COMMENT}{initial + 1}\n{states} {states} {matrix.nnz}\n"
        _write({Path(path): chain([header], _entries(matrix, first=1))})
    else:
        _write(_prism_files(space, rates, index_at, Path(path)))


def _square(space: StateSpace, rates: csr_array, index_at: Ints) -> csr_array:
    """Return the generator, or in discrete time the stochastic matrix."""
    if not space.scope.discrete:
        return with_diagonal(rates)
    return _with_loops(rates, staying(space).to_numpy()[index_at])


def _with_loops(rates: csr_array, loops: Floats) -> csr_array:
    from scipy.sparse import diags_array

    return rates + diags_array(loops, format="csr")


def _packed(path: FileName) -> bool:
    return os.fspath(path).lower().endswith(".gz")


def _write(files: dict[Path, Text]) -> None:
    with ExitStack() as drafts:
        for path, text in files.items():
            draft = drafts.enter_context(replacing(path))
            with draft.open("wb") as raw, ExitStack() as packing:
                file: Any = raw
                if _packed(path):  # without a name or a time, so that the bytes repeat
                    file = packing.enter_context(gzip.GzipFile("", "wb", 4, raw, mtime=0))
                for piece in text:
                    file.write(
                        piece.encode() if isinstance(piece, str) else printed(piece).text.data
                    )


def _entries(matrix: csr_array, first: int = 0) -> Text:
    start = matrix.indptr.astype(np.int64)
    for part in slices(matrix.nnz, ROWS):
        row, column = np.searchsorted(start, part, side="right") - 1, matrix.indices[part]
        yield (
            Column(row + first, " "),
            Column(column + first, " "),
            shortest(matrix.data[part], "\n"),
        )


def _prism_files(
    space: StateSpace, rates: csr_array, index_at: Ints, path: Path
) -> dict[Path, Text]:
    states, names = space.layout.states, space.scope.rewards
    earned = [space.transition_reward(k).to_numpy()[index_at] for k in range(len(names))]
    # Only a self-loop tells an absorbing state from a deadlock, and lets it earn.
    looping = (space.absorbing - space.where(Label("deadlock"))).indicator()
    kind, looping = ("DTMC", space.self_loops()) if space.scope.discrete else ("CTMC", looping)
    rates = _with_loops(rates, looping.to_numpy()[index_at])
    texts = [
        chain([f"# Transitions ({kind})\n{states} {rates.nnz}\n"], _entries(rates)),
        _states(space, index_at),
        _labels(space, path),
    ]
    for k, name in enumerate(names):
        title = "# Reward structure" + (f" {_quoted(name, path)}" if name else "")
        per_time = space.state_reward(k).to_numpy()[index_at]
        texts += [_state_rewards(title, per_time), _transition_rewards(title, earned[k], rates)]
    return dict(zip(chain_files(path, space.scope), texts, strict=True))


def _quoted(name: str, path: Path) -> str:
    if '"' in name or "\n" in name or not name:
        raise InputError(f"PRISM's files cannot hold the name {name!r}", Place(os.fspath(path)))
    return f'"{name}"'


def _states(space: StateSpace, index_at: Ints) -> Text:
    variables = space.scope.variables[: len(own_variables(space))]
    yield f"# States\n({','.join(variable.name for variable in variables)})\n"
    ends = [","] * (len(variables) - 1) + [")\n"]
    for part in slices(len(index_at), ROWS):
        values = zip(space.values(index_at[part]).T, ends, variables, strict=False)
        yield [
            Column(part, ":("),
            *(Column(v, end, TRUTH if each.boolean else None) for v, end, each in values),
        ]


def _labels(space: StateSpace, path: Path) -> Text:
    legend = legend_of(space)
    named = {}
    if legend and legend.names:
        named = {name: k for k, name in enumerate(legend.names) if name not in legend.labels}
    conditions = {"init": Label("init"), "deadlock": Label("deadlock"), **space.scope.labels}
    members = []
    for name, condition in conditions.items():
        if name == "init":
            members.append(space.positions(space.initials.indices()))
        elif name in named:  # there may be millions
            members.append(np.array([named[name]]))
        else:
            members.append(space.positions(space.where(condition).indices()))
    yield (
        "# Labels\n" + " ".join(f"{k}={_quoted(n, path)}" for k, n in enumerate(conditions)) + "\n"
    )
    state = np.concatenate(members)
    order = np.argsort(state, kind="stable")
    state, label = state[order], np.repeat(np.arange(len(members)), list(map(len, members)))[order]
    first, last = np.diff(state, prepend=-1) != 0, np.diff(state, append=-1) != 0
    for part in slices(len(state), ROWS):
        starts = zip(state[part].tolist(), first[part].tolist(), strict=True)
        heads = Words.of([f"{each}: " if new else " " for each, new in starts])
        yield (
            Column(part - part[0], "", heads),
            Column(label[part]),
            Column(last[part], "", Words.of(["", "\n"])),
        )


def _state_rewards(title: str, values: Floats) -> Text:
    earning = np.flatnonzero(values)
    yield f"{title}\n# State rewards\n{len(values)} {len(earning)}\n"
    for part in slices(len(earning), ROWS):
        yield Column(earning[part], " "), shortest(values[earning[part]], "\n")


def _transition_rewards(title: str, earned: Floats, rates: csr_array) -> Text:
    """Spread what each state earns evenly over its transitions. No mean depends on which earns."""
    leaving = rates.sum(axis=1)
    rewards = rates.copy()
    rewards.data = np.repeat(earned / np.where(leaving > 0, leaving, 1), np.diff(rates.indptr))
    rewards.eliminate_zeros()
    yield f"{title}\n# Transition rewards\n{len(earned)} {rewards.nnz}\n"
    yield from _entries(rewards)
