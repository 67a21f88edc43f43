"""Lists what scripts can rely on: Python's signatures, the flags, CSV columns and JSON keys.

interface.json is this list for release 0.1.0. It was written by running this file from this
folder, with commit 3a4f547 on PYTHONPATH.
"""

import argparse
import inspect
import io
import json
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import wavefront
from wavefront.api.chain import SolverOptions
from wavefront.api.opening import DistributionOptions
from wavefront.cli.main import main
from wavefront.cli.options import build_parser

MODEL = str(Path(__file__).with_name("pair.sm"))
FULL = "-p", 'S=? [ "full" ]'
EXTRAS = "--certify", "--derivative", "arrive"
COMMANDS = {
    "solve": ["solve", MODEL, *FULL, *EXTRAS, "--timing"],
    "unsupported": ["solve", MODEL, *FULL, "-p", '"next": P=? [ X (F "full") ]'],
    "study": ["solve", MODEL, *FULL, *EXTRAS, "-c", "arrive=-1:2:1", "--timing"],
    "info": ["info", MODEL],
    "compare": ["compare", MODEL, *FULL, "--method", "gs", "--method", "direct"],
    "refusal": ["compare", MODEL, *FULL, "--bgs-variable", "absent"],
    "plan": ["plan", MODEL, "--cluster", "ethernet", "--ranks", "2"],
}


def signatures():
    """Map each function to its parameters: the name, the kind and the default."""
    functions = {}
    for name in wavefront.__all__:
        if inspect.isfunction(item := getattr(wavefront, name)):
            functions[name] = item
        elif inspect.isclass(item):
            for member, function in inspect.getmembers(item, inspect.isfunction):
                if not member.startswith("_"):
                    functions[f"{name}.{member}"] = function
    return {
        name: [_parameter(each) for each in inspect.signature(function).parameters.values()]
        for name, function in functions.items()
    }


def _parameter(parameter):
    bare = parameter.replace(annotation=parameter.empty)
    return f"{parameter.kind.description}: {bare}"


def names():
    """List the exports, their attributes, the keyword options and the errors' ancestry."""
    chain = wavefront.from_matrix([[0, 1], [3, 0]])
    found = {*wavefront.__all__}
    protocols = "__enter__", "__exit__", "__array__", "__float__"
    for item in chain, chain.steady_state(), chain.check("S=? [ state=0 ]"):
        public = (name for name in dir(item) if not name.startswith("_") or name in protocols)
        found |= {f"{type(item).__name__}.{name}" for name in public}
    found |= {f"check({name}=)" for name in SolverOptions.__annotations__}
    found |= {f"load({name}=)" for name in DistributionOptions.__annotations__}
    for name in wavefront.__all__:
        if name.endswith("Error"):
            error = getattr(wavefront, name)
            found |= {f"{name} is a {base.__name__}" for base in error.__mro__[1:-3]}
            found.add(f"{name} has the status {error.exit_status}")
    return sorted(found)


def flags(parser=None):
    """List each way to write an option, with each of its choices."""
    parser, found = parser or build_parser(), []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            found += [line for command in action.choices.values() for line in flags(command)]
            continue
        values = [""] if action.nargs == 0 else action.choices or ["VALUE"]
        repeated = "..." if isinstance(action, argparse._AppendAction) else ""
        needed = "(required)" if action.required else ""
        for name in action.option_strings or [""]:
            lines = ((parser.prog, name, value, repeated, needed) for value in values)
            found += [" ".join(filter(None, words)) for words in lines]
    return found


def keys(command):
    """List the path and the type of every value in a command's JSON. A null has no type."""

    def walk(path, value):
        if isinstance(value, dict):
            for key, part in value.items():
                yield from walk(f"{path}.{key}", part)
        elif isinstance(value, list):
            for part in value:
                yield from walk(f"{path}[]", part)
        elif value is not None:
            yield f"{path}: {'number' if type(value) in (int, float) else type(value).__name__}"
        else:
            yield path

    return sorted(set(walk("", json.loads(_printed(*COMMANDS[command], "--json")))))


def columns():
    headers = {name: _printed(*COMMANDS[name], "--csv") for name in ("solve", "study")}
    with tempfile.TemporaryDirectory() as folder:
        _printed("solve", MODEL, "--export", f"{folder}/vector.csv")
        headers["export"] = Path(folder, "vector.csv").read_text()
    return {name: text.splitlines()[0].split(",") for name, text in headers.items()}


def _printed(*words):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()):
        main(words)
    return out.getvalue()


if __name__ == "__main__":
    reports = {command: keys(command) for command in COMMANDS}
    everything = {"names": names(), "flags": flags(), "keys": reports, "columns": columns()}
    everything["signatures"] = signatures()
    Path("interface.json").write_text(json.dumps(everything, indent=1) + "\n")
