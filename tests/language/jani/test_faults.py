"""Bad JANI gets one error that names the place in the JSON, and no file passes the limits."""

import copy
import json
import random
from functools import reduce

import pytest

from tests.support.checking import solved
from tests.support.jani import (
    array,
    array_of,
    asking,
    assign,
    at,
    automaton,
    bounded,
    built,
    call,
    edge,
    loaded,
    network,
    op,
    queue,
    random_network,
    variable,
    way,
)
from wavefront.errors import InputError, TooLargeError
from wavefront.language import document
from wavefront.language.jani import building
from wavefront.language.jani.asking import read_asked
from wavefront.language.jani.load import load_model
from wavefront.symbolic.build import build

EDGE = "automata", 0, "edges", 0
WAY = *EDGE, "destinations", 0


def changed(path, value, model=None):
    model = copy.deepcopy(model or queue())
    reduce(lambda node, key: node[key], path[:-1], model)[path[-1]] = value
    return model


def function(name, body):
    return {
        "name": name,
        "type": "real",
        "parameters": [{"name": "v", "type": "real"}],
        "body": body,
    }


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["type"], "mdp", "type: the model type mdp (Markov decision process) is not supported"),
        (["type"], "ma", "ma (Markov automaton) is not supported, only ctmc and dtmc"),
        (["type"], "pta", "pta (probabilistic timed automaton) is not supported"),
        (["type"], "dtmc", "edges[0].rate: a rate on an edge of a dtmc is not supported"),
        (["jani-version"], 2, "jani-version: only version 1"),
        (["jani-version"], None, "m.jani: this is not a JANI model"),
        (["automata"], {}, "automata: expected a list, but found an object"),
        ([*EDGE, "gaurd"], {}, "automata[0].edges[0]: unknown member 'gaurd'; did you mean guard?"),
        ([*EDGE, "rate"], None, 'automata[0].edges[0]: "rate" is missing'),
        ([*EDGE, "rate", "exp"], "arive", "rate.exp: unknown name 'arive'; did you mean arrive?"),
        ([*EDGE, "rate", "exp"], op("sin", 1), "rate.exp: the operator 'sin' is not supported"),
        ([*EDGE, "rate", "exp"], call("f"), "rate.exp.function: unknown function 'f'"),
        ([*EDGE, "rate", "exp"], array(1), "a rate must be a single value, but is an array"),
        (
            [*EDGE, "guard", "exp"],
            1,
            "guard.exp: type error: a guard must be a bool, but is an int",
        ),
        ([*EDGE, "action"], "go", "edges[0].action: unknown action 'go'"),
        ([*EDGE, "priority"], {"exp": 1}, "priorities of edges are not supported"),
        ([*EDGE, "destinations"], [], "edges[0].destinations: the list is empty"),
        ([*WAY, "location"], "m", "destinations[0].location: unknown location 'm'"),
        ([*WAY, "assignments", 0, "ref"], "N", "ref: 'N' is a constant"),
        ([*WAY, "assignments", 0, "value"], 0.5, "the new value of n must be an int"),
        (["variables", 0, "type"], "real", "variables[0]: the real variable n is not supported"),
        (["variables", 0, "type"], "clock", "variables[0].type: the type 'clock' is not supported"),
        (
            ["variables", 0, "initial-value"],
            6,
            "the initial value 6 of n is out of its range [0..5]",
        ),
        (
            ["variables", 1, "name"],
            "n",
            "variables[1]: 'n' is declared twice: also at variables[0]",
        ),
        (
            ["constants", 0, "value"],
            "N",
            "constants[0]: the constant N is defined in terms of itself",
        ),
        (["constants", 0, "type"], bounded(4), "constants[0]: the constant N is above 4"),
        (["constants", 0, "value"], None, "the undefined constant N has no value; use -c N=VALUE"),
        (["system", "syncs"], [{"synchronise": [None, None]}], "has 2 entries for 1 automata"),
        (["restrict-initial"], {"exp": "full"}, "may not use the transient variable full"),
        # These show only in a reachable state.
        (
            [*EDGE, "guard", "exp"],
            True,
            "destinations[0]: the update sets n to 6, out of its range",
        ),
        (
            [*EDGE, "rate", "exp"],
            at(array(1, 2), "n"),
            "rate.exp: the index is outside the array, whose length is 2, in state (n=2)",
        ),
        (
            [*WAY, "probability"],
            {"exp": op("/", 1, op("+", "n", 1))},
            "edges[0]: the probabilities do not sum to 1, in state (n=1)",
        ),
        (
            [*WAY, "assignments"],
            [assign("n", 1), assign("n", op("+", "n", 1))],
            "n is assigned two values at once, in state (n=1)",
        ),
    ],
)
def test_a_fault_is_named_with_its_place(path, value, message):
    with pytest.raises(InputError) as raised:
        built(changed(path, value))

    assert str(raised.value).startswith("m.jani: ")
    assert message in str(raised.value)


def test_all_constants_that_the_model_needs_are_asked_for_at_once():
    model = changed(["constants", 2, "value"], None, changed(["constants", 0, "value"], None))

    with pytest.raises(InputError, match=r"use -c N=VALUE,serve=VALUE$"):
        loaded(model)


def test_probabilities_of_a_dtmc_must_sum_to_one():
    model = network(
        automaton("A", edge(True, None, way(chance=0.5))),
        kind="dtmc",
        variables=[variable("x", bounded(1))],
    )

    with pytest.raises(InputError, match=r"destinations\[0\]: the probabilities sum to 0.5.*x=0"):
        built(model)


def test_partners_that_disagree_on_a_variable_are_an_error():
    setters = [
        automaton(n, edge(True, 1, way(assign("x", v)), action="a"))
        for n, v in (("A", 1), ("B", 2))
    ]
    model = network(*setters, syncs=[["a", "a"]], variables=[variable("x", bounded(2))])

    with pytest.raises(InputError, match=r"syncs\[0\]: x is assigned two values at once"):
        built(model)


def test_two_locations_may_not_set_one_transient_variable():
    model = queue()
    model["system"]["elements"] *= 2

    with pytest.raises(InputError, match="two automata's locations set full"):
        solved(built(model), 'S=? [ "full" ]')


def test_an_assignment_outside_an_array_is_an_error():
    step = way(assign(at("a", "i"), 1), assign("i", op("min", op("+", "i", 1), 2)))
    variables = [variable("i", bounded(2)), variable("a", array_of(bounded(1)), array(0, 0))]

    with pytest.raises(InputError, match=r"ref.index: the index is outside the array.*\(i=2,"):
        built(network(automaton("A", edge(True, 1, step)), variables=variables))


def test_a_recursive_function_is_refused():
    model = changed([*EDGE, "rate", "exp"], call("f", 1)) | {
        "functions": [function("f", call("f", op("+", "v", 1)))]
    }

    with pytest.raises(InputError, match=r"functions\[0\].body: the function f is recursive"):
        loaded(model)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n", "m.jani: the file is empty"),
        ('{\n"a": 1,\n}\n[]', "m.jani:3: not valid JSON at column 1"),
        (json.dumps(queue())[:200], "truncated"),
        ('{"type": "ctmc", "type": "mdp"}', "'type' appears twice"),
        (json.dumps(queue()).replace('"value": 2', '"value": NaN'), "the number is not finite"),
        (json.dumps(queue()).replace('"value": 2', '"value": ' + "9" * 5000), "is not finite"),
        ("[" * 5000 + "1 2" + "]" * 5000, "m.jani:1: not valid JSON at column 5003"),
    ],
    ids=range(7),
)
def test_bad_json_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        load_model(text, "m.jani")


def long_sum(terms):
    total = '{"op": "+", "right": 1, "left": ' * terms + "0" + "}" * terms
    return json.dumps(changed([*EDGE, "rate", "exp"], "SUM")).replace('"SUM"', total)


def test_a_sum_may_nest_deeper_than_python_recurses():
    space = build(load_model(long_sum(3000), "m.jani", {"N": 1}))

    assert solved(space, "T=? [ F n=1 ]").value == pytest.approx(1 / 3000)


def test_nesting_has_a_limit():
    with pytest.raises(TooLargeError, match="nests past the limit of 20,000"):
        load_model(long_sum(document.MOST_NESTING), "m.jani")


def doubling_functions():
    bodies = [op("+", *(call(f"f{k + 1}", op("+", "v", d)) for d in (1, 2))) for k in range(60)]
    functions = [function(f"f{k}", body) for k, body in enumerate([*bodies, "v"])]
    return changed([*EDGE, "rate", "exp"], call("f0", "n")) | {"functions": functions}


def all_setting_one_variable():
    ways = [way(assign("x", k), chance=0.5) for k in (0, 1)]
    model = network(
        automaton("A", edge(True, 1, *ways, action="a")),
        syncs=[["a"] * 40],
        variables=[variable("x", bounded(1))],
    )
    model["system"]["elements"] *= 40
    return model


def zeros(length):
    cells = {"op": "ac", "var": "i", "length": length, "exp": 0}
    return changed(["variables"], [variable("a", array_of(bounded(1)), cells)])


@pytest.mark.parametrize(
    ("model", "limit"),
    [
        (doubling_functions(), "20,000 terms"),
        (zeros(2**30), "20,000 terms"),
        (zeros(5001), "5,000 variables"),
        (all_setting_one_variable(), "100,000 combinations"),
    ],
)
def test_a_small_file_cannot_ask_for_a_huge_model(model, limit, monkeypatch):
    monkeypatch.setattr(building, "MOST_TERMS", 20_000)

    with pytest.raises(TooLargeError, match=limit):
        loaded(model)


def parts_of(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from parts_of(node[key])


def mutated(seed):
    """Delete, replace or repeat a few parts of a valid model."""
    rng = random.Random(seed)
    model = random_network(seed, rng.choice(["ctmc", "dtmc"])) if seed % 8 == 0 else queue()
    until = op("U", True, op("=", "n", 1)) | {"time-bounds": {"lower": 1, "upper": 2}}
    earned = op("Emin", "served") | {"accumulate": ["steps"], "reach": "full"}
    model = asking(model, a=op("<", op("Pmin", until), 0.5), b=earned, c=op("Smin", "length"))
    odd = [
        None,
        True,
        -1,
        0,
        2.5,
        1e308,
        2**40,
        "",
        "#",
        [],
        {},
        [[]],
        {"op": "aa"},
        array(1, True),
    ]
    for _ in range(rng.randint(1, 2)):
        parts = list(parts_of(model))
        (holder, key), (other, its) = rng.choice(parts), rng.choice(parts)
        alike = [node[k] for node, k in parts if type(node[k]) is type(holder[key])]
        if rng.random() < 0.2:
            del holder[key]
        else:
            holder[key] = copy.deepcopy(
                rng.choice([rng.choice(odd), other[its], *[rng.choice(alike)] * 2])
            )
    return model


def test_mutated_files_load_or_get_a_clear_error():
    outcomes = []
    for seed in range(300):
        try:
            model = loaded(mutated(seed), **{"T": 1} if seed % 8 else {})
            if model.scope.properties:
                read_asked(model.scope, [], [], {})
            if seed % 10 == 1:
                build(model)
            outcomes.append(None)
        except (InputError, TooLargeError) as error:
            outcomes.append(str(error))

    assert all(each.startswith("m.jani") and "\n" not in each for each in outcomes if each)
    assert 30 < outcomes.count(None) < 270
