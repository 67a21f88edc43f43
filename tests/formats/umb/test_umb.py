"""UMB files, made here byte by byte as the specification lays them out, and written by exports."""

import io
import json
import random
import struct
import tarfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.command import QUEUE, queue_distribution
from wavefront import from_matrix, load
from wavefront.errors import InputError, TooLargeError
from wavefront.formats.read import read_chain

DOUBLE = {"type": "double", "size": 64}


def words(*values):
    return struct.pack(f"<{len(values)}Q", *values)


def doubles(*values):
    return struct.pack(f"<{len(values)}d", *values)


def sample():
    """State 0 goes to 1 at rate 1 and to 2 at rate 3. Those return at rates 2 and 6."""
    counts = {"#players": 0, "#states": 3, "#initial-states": 1, "#choices": 3, "#branches": 5}
    types = {"branch-probability-type": DOUBLE, "exit-rate-type": DOUBLE}
    variables = [
        {"name": "up", "type": {"type": "bool", "size": 2}},
        {"padding": 3},
        {"name": "level", "type": {"type": "int", "size": 7}},
        {"name": "year", "type": {"type": "uint", "size": 4}, "offset": 2000},
    ]
    rows = [2 | (-3 & 127) << 5 | 15 << 12, 5 << 5, 1 | 63 << 5 | 1 << 12]
    cost = {"alias": "Cost", "applies-to": ["states", "choices", "branches"], "type": DOUBLE}
    index = {
        "format-version": 1,
        "transition-system": {"time": "stochastic", **counts, **types},
        "annotations": {
            "aps": {"away": {"applies-to": ["states"], "type": {"type": "bool"}}},
            "rewards": {"c": cost},
        },
        "valuations": {"states": {"unique": True, "classes": [{"variables": variables}]}},
    }
    return {
        "index.json": index,
        "state-is-initial.bin": words(0b010),
        "state-to-exit-rate.bin": doubles(4, 2, 12),
        "choice-to-branches.bin": words(0, 2, 3, 5),
        "branch-to-target.bin": words(2, 1, 0, 0, 2),
        "branch-to-probability.bin": doubles(0.75, 0.25, 1, 0.5, 0.5),
        "annotations/aps/away/states/values.bin": words(0b110),
        "annotations/rewards/c/states/values.bin": doubles(8, 0, 0),
        "annotations/rewards/c/choices/values.bin": doubles(0, 10, 0),
        "annotations/rewards/c/branches/values.bin": doubles(0, 0, 0, 0, 100),
        "valuations/states/valuations.bin": struct.pack("<3H", *rows),
    }


def archived(files, packing=""):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=f"w:{packing}") as archive:
        for name, content in files.items():
            data = json.dumps(content).encode() if isinstance(content, dict) else content
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "m.umb"
        path.write_bytes(content if isinstance(content, bytes) else archived(content))
        return path

    return save


@pytest.mark.parametrize("packing", ["", "gz", "xz"])
def test_a_ctmc_is_read_with_its_labels_rewards_and_variables(saved, packing):
    chain = load(saved(archived(sample(), packing)))

    assert chain.to_scipy().toarray().tolist() == [[-4, 1, 3], [2, -2, 0], [6, 0, -6]]
    assert chain.check('S=? [ "away" ]').value == pytest.approx(0.5)
    assert chain.check('R{"Cost"}=? [ S ]').value == pytest.approx(8 / 2 + 20 / 4 + 600 / 4)
    assert chain.mean_time_to("level=-3").value == pytest.approx(0.5)
    values = {name: column.tolist() for name, column in chain.state_values().items()}
    assert values == {
        "up": [1, 0, 1],
        "level": [-3, 5, 63],
        "year": [2015, 2000, 2001],
        "state": [0, 1, 2],
    }


@pytest.mark.parametrize("half", [8, 24])
def test_a_dtmc_may_have_rational_probabilities_and_a_state_without_a_choice(saved, half):
    files = sample()
    system = files["index.json"]["transition-system"]
    system |= {"time": "discrete", "#choices": 2, "#branches": 3}
    system["branch-probability-type"] = {"type": "rational", "size": 16 * half}
    del files["index.json"]["annotations"]
    files |= {"state-to-choices.bin": words(0, 0, 1, 2), "choice-to-branches.bin": words(0, 2, 3)}
    files["branch-to-target.bin"] = words(1, 2, 0)
    files["branch-to-probability.bin"] = b"".join(
        n.to_bytes(half, "little") for n in (2, 3, 1, 3, 7, 7)
    )

    assert load(saved(files)).mean_time_to("state=0").value == pytest.approx(4)


def test_a_variable_that_cannot_be_used_is_left_out_with_a_warning(saved, caplog):
    files = sample()
    variables = files["index.json"]["valuations"]["states"]["classes"][0]["variables"]
    variables[2] |= {"is-optional": True, "type": {"type": "int", "size": 6}}

    assert load(saved(files)).state_values()["year"].tolist() == [2015, 2000, 2001]
    assert "left out: 'level'" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"#players": 1}, "is a continuous-time Markov decision process, which is not supported"),
        ({"#players": 1, "time": "discrete"}, "is a Markov decision process"),
        ({"time": "urgent-stochastic"}, "is a Markov automaton"),
        ({"#players": 2}, "is a game"),
        ({"exit-rate-type": {"type": "double-interval"}}, "interval models are not supported"),
        ({"#states": "3"}, "index.json: transition-system.#states: expected a whole number"),
        ({"#branches": 6}, "choice-to-branches.bin: the offsets must rise from 0 to 6"),
        ({"#initial-states": 2}, "state-is-initial.bin: it has 1 states, but 2 are promised"),
        ({"branch-to-target.bin": words(2, 1, 3, 0, 2)}, "entry 2 is 3, but must be below 3"),
        ({"branch-to-target.bin": words(2)}, "it has 8 bytes, but index.json promises 40"),
        ({"state-to-exit-rate.bin": doubles(4, -2, 1)}, "entry 1 is -2, which is negative"),
        ({"state-to-choices.bin": words(0, 2, 2, 3)}, "state 0 has several choices"),
        ({"branch-to-probability.bin": doubles(3, 1, 2, 6, 6)}, "sum to 4, not to 1, in state 0"),
    ],
)
def test_a_fault_is_named_with_its_place(saved, change, message):
    files = sample()
    (
        files if next(iter(change)).endswith(".bin") else files["index.json"]["transition-system"]
    ).update(change)

    with pytest.raises(InputError, match=message):
        load(saved(files))


def test_a_claim_of_too_many_states_allocates_nothing(saved):
    files = sample()
    files["index.json"]["transition-system"]["#states"] = 2**63

    with pytest.raises(TooLargeError, match="pass the limit"):
        load(saved(files))


@pytest.mark.parametrize("packing", ["", "gz", "xz"])
def test_a_truncated_file_is_never_read_as_a_chain(saved, packing):
    data = archived(sample(), packing)
    end = len(data) if packing else len(data.rstrip(b"\0"))
    for length in range(0, end, 37 if packing else 256):
        with pytest.raises(InputError):
            read_chain(saved(data[:length]))


def test_damaged_files_load_or_get_a_clear_error(saved):
    rng, data, refused = random.Random(1), archived(sample()), 0
    used = [k for k, byte in enumerate(data) if byte]
    for _ in range(200):
        damaged = bytearray(data)
        for k in rng.sample(used, rng.randint(1, 2)):
            damaged[k] = rng.choice([rng.randrange(256), *b"0129"])
        try:
            read_chain(saved(bytes(damaged)))
        except (InputError, TooLargeError) as error:
            assert "m.umb" in str(error)
            refused += 1

    assert refused > 100


def test_an_export_has_the_arrays_of_the_specification(tmp_path):
    chain = from_matrix([[0, 1, 3], [2, 0, 0], [0, 0, 0]], initial=1, labels={"Far Off": [2]})
    chain.export(tmp_path / "m.umb")

    with tarfile.open(tmp_path / "m.umb") as archive:
        files = {each.name: archive.extractfile(each).read() for each in archive}
    index = json.loads(files[next(iter(files))])
    assert index["transition-system"]["time"] == "stochastic"
    assert files["state-is-initial.bin"] == words(0b010)
    assert files["choice-to-branches.bin"] == words(0, 2, 3, 4)
    assert files["branch-to-target.bin"] == words(1, 2, 0, 2)
    assert files["branch-to-probability.bin"] == doubles(0.25, 0.75, 1, 1)
    assert files["state-to-exit-rate.bin"] == doubles(4, 2, 1)
    assert files["valuations/states/valuations.bin"] == bytes([0, 1, 2])
    keys = {each["alias"]: key for key, each in index["annotations"]["aps"].items()}
    for name in ("Far Off", "deadlock"):
        assert files[f"annotations/aps/{keys[name]}/states/values.bin"] == words(0b100)


def test_a_model_keeps_its_values_through_an_export(tmp_path):
    extra = "module other x : [-70000..5] init -70000; b : bool; [tick] true -> 3 : true; endmodule"
    (tmp_path / "m.sm").write_text(f'{QUEUE} {extra} rewards "ticks" [tick] n>0 : 2; endrewards')
    load(tmp_path / "m.sm").export(tmp_path / "m.umb")
    chain, expected = load(tmp_path / "m.umb"), queue_distribution()

    assert_allclose(chain.steady_state().to_numpy(), expected)
    assert chain.check('S=? [ "empty" & x=-70000 & !b ]').value == pytest.approx(expected[0])
    assert chain.check("R=? [ S ]").value == pytest.approx(expected @ np.arange(6))
    assert chain.check('R{"ticks"}=? [ S ]').value == pytest.approx(6 * (1 - expected[0]))


def test_several_initial_states_are_read_and_written(saved, tmp_path):
    files = sample() | {"state-is-initial.bin": words(0b110)}
    files["index.json"]["transition-system"]["#initial-states"] = 2
    load(saved(files)).export(tmp_path / "again.umb")

    total = load(tmp_path / "again.umb").check('filter(sum, T=? [ F level=-3 ], "init")')

    assert total.value == pytest.approx(1 / 2 + 1 / 6)


def test_a_dtmc_stays_one_through_an_export(tmp_path):
    chain = from_matrix([[0.75, 0.25], [0, 1]], names=["trying", "done"], discrete=True)
    chain.export(tmp_path / "m.umb")

    assert load(tmp_path / "m.umb").to_scipy().toarray().tolist() == [[-0.25, 0.25], [0, 0]]
    assert read_chain(tmp_path / "m.umb").scope.discrete
    assert load(tmp_path / "m.umb").mean_time_to('"done"').value == pytest.approx(4)
