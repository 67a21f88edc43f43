"""The examples of the README and the docs are run, and print what the pages say."""

import io
import re
import shlex
from contextlib import redirect_stdout
from pathlib import Path

import pytest

from tests.support.command import ROOT, wavefront
from wavefront.cli.options import build_parser


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def numbers(text):
    """Return the figures of a table, to the digits that every method agrees on."""
    found = re.findall(r"(?<=  )-?\d[\d.]{4,}(?:e[-+]\d+)?", text)
    return [float(number) for number in found]


def test_python_examples_print_their_comments():
    script = "".join(blocks("docs/python.md", "python"))

    with redirect_stdout(io.StringIO()) as out:
        exec(script, {})

    assert out.getvalue().splitlines() == re.findall(r"^# (.*)", script, re.M)


def test_readme_example_prints_the_throughput(capsys):
    exec("".join(blocks("README.md", "python")), {})

    assert float(capsys.readouterr().out) == pytest.approx(0.1738717, rel=1e-5)


def test_tutorial_prints_the_figures_that_it_shows():
    Path("service.sm").write_text(blocks("docs/tutorial.md", "prism")[0])

    for block in blocks("docs/tutorial.md", "console"):
        command, _, shown = block.partition("\n")
        done = wavefront(*shlex.split(command)[2:])
        assert numbers(shown) and numbers(done.out) == pytest.approx(numbers(shown), rel=1e-5)
    (plot,) = blocks("docs/tutorial.md", "sh")
    assert wavefront(*shlex.split(plot)[1:]).status == 0 and Path("reliability.png").exists()


def test_usage_names_every_option_of_solve():
    usage = (ROOT / "docs/usage.md").read_text()
    options = set(re.findall(r"--[a-z-]+", wavefront("solve", "--help").out))

    assert {each for each in options if f"`{each}" not in usage} == {
        "--help",
        "--const",
        "--property",
    }


@pytest.mark.parametrize("page", ["README.md", "docs/usage.md"])
def test_commands_shown_are_valid(page):
    commands = re.findall(r"\bwavefront (.*)", "".join(blocks(page, "sh")))

    assert commands and all(build_parser().parse_args(shlex.split(each)) for each in commands)
