"""What release 0.1.0 offered to scripts is still there. Additions pass."""

import json
from pathlib import Path

import pytest

from tests.released import interface

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())


def test_python_keeps_its_names():
    assert set(RELEASED["names"]) - set(interface.names()) == set()


@pytest.mark.parametrize("function", RELEASED["signatures"])
def test_a_released_call_still_means_the_same(function):
    released, now = RELEASED["signatures"][function], interface.signatures()[function]
    positional = [each for each in released if each.startswith("positional")]

    assert now[: len(positional)] == positional
    assert set(released) - set(now) == set()
    assert all("=" in each or "*" in each for each in set(now) - set(released))


def test_every_flag_and_choice_remains_and_no_new_one_is_required():
    now = interface.flags()

    assert set(RELEASED["flags"]) - set(now) == set()
    commands = {line.split()[1] for line in RELEASED["flags"]}
    added = (line for line in set(now) - set(RELEASED["flags"]) if line.split()[1] in commands)
    assert [line for line in added if "required" in line] == []


@pytest.mark.parametrize("command", RELEASED["keys"])
def test_json_keeps_its_keys_and_their_types(command):
    now = interface.keys(command)
    paths = {line.partition(":")[0].removesuffix("[]") for line in now}

    assert set(RELEASED["keys"][command]) - set(now) - paths == set()


def test_csv_keeps_its_columns_in_their_order():
    for table, now in interface.columns().items():
        released = RELEASED["columns"][table]
        assert [column for column in now if column in released] == released
