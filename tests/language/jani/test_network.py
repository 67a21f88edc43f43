"""JANI's networks give the chains that their semantics define."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.checking import solved, space_of
from tests.support.command import QUEUE
from tests.support.jani import (
    NOT,
    Interpreter,
    array,
    array_of,
    assign,
    at,
    automaton,
    bounded,
    built,
    call,
    edge,
    ite,
    loaded,
    network,
    op,
    queue,
    random_network,
    variable,
    way,
)
from wavefront.explicit.rearranged import listed_rates
from wavefront.language.evaluate import evaluate
from wavefront.language.expressions import Constant


def rates(space):
    return listed_rates(space)[0].toarray()


def states(space):
    return sorted(map(tuple, space.values(np.arange(space.layout.states)).tolist()))


@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
@pytest.mark.parametrize("seed", [0, 2, 3, 4, 6, 8])
def test_random_networks_agree_with_a_naive_interpreter(seed, kind):
    model = random_network(seed, kind)
    naive, space = Interpreter(model), built(model)

    assert states(space) == naive.states
    number = {state: k for k, state in enumerate(naive.states)}
    expected = np.zeros((len(number), len(number)))
    for (source, target), rate in naive.rates.items():
        expected[number[source], number[target]] = rate * (source != target)
    assert_allclose(rates(space), expected, rtol=1e-12)
    gain, index_at = space.scope.rewards.index("gain"), listed_rates(space)[1]
    on_steps = [naive.gains[state] for state in naive.states]
    assert_allclose(space.transition_reward(gain).to_numpy()[index_at], on_steps, rtol=1e-12)
    in_states = [(state[0] + state[4]) * state[3] for state in naive.states]
    assert_allclose(space.state_reward(gain).to_numpy()[index_at], in_states, rtol=1e-12)


def test_a_queue_has_the_matrix_of_its_prism_text():
    assert (rates(built(queue(), N=7)) == rates(space_of(QUEUE, N=7))).all()


def test_rates_that_a_converter_divided_by_their_sum_are_defined_where_it_is_zero():
    up, down = op("-", 2, "x"), op("*", 3, op("%", "x", 2))
    total = op("+", up, down)
    ways = [
        way(assign("x", op("+", "x", 1)), chance=op("/", up, total)),
        way(assign("x", op("-", "x", 1)), chance=op("/", down, total)),
    ]
    model = network(automaton("A", edge(True, total, *ways)), variables=[variable("x", bounded(2))])

    assert rates(built(model)).tolist() == [[0, 2, 0], [3, 0, 1], [0, 0, 0]]


def flipper(name="A", rate=1, **more):
    flip = edge(True, rate, way(assign("on", op(NOT, "on"))), **more)
    return automaton(name, flip, variables=[variable("on", "bool", False)])


def test_each_instance_of_an_automaton_has_its_own_variables():
    model = network(flipper())
    model["system"]["elements"] *= 2
    space = built(model)

    assert [each.name for each in space.scope.variables] == ["A_1_on", "A_2_on"]
    assert solved(space, "S=? [ A_1_on & A_2_on ]").value == pytest.approx(0.25)


def test_an_action_that_no_vector_names_is_blocked():
    model = network(flipper(action="a"), flipper("B", action="a"), syncs=[[None, "a"]])

    assert states(built(model)) == [(0, 0), (0, 1)]


def test_a_lone_automaton_without_vectors_takes_its_labelled_edges():
    model = network(flipper(action="a"), actions=[{"name": "a"}])
    del model["system"]["syncs"]

    assert states(built(model)) == [(0,), (1,)]


def test_an_input_enabled_automaton_does_not_block():
    once = edge(op(NOT, "done"), 5, way(assign("done", True)), action="a")
    listener = automaton("B", once, variables=[variable("done", "bool", False)])
    model = network(flipper(rate=2, action="a"), listener, syncs=[["a", "a"]])
    model["system"]["elements"][1]["input-enable"] = ["a"]

    assert states(space := built(model)) == [(0, 0), (0, 1), (1, 1)]
    assert rates(space).tolist() == [[0, 0, 10], [0, 0, 2], [0, 2, 0]]


def test_partners_may_assign_one_variable_the_same_value():
    setters = [
        automaton(n, edge(True, 2, way(assign("x", v)), action="a"))
        for n, v in (("A", 1), ("B", op("-", 2, 1)))
    ]
    model = network(*setters, syncs=[["a", "a"]], variables=[variable("x", bounded(1))])

    assert rates(built(model)).tolist() == [[0, 4], [0, 0]]


def test_many_synchronised_automata_are_not_multiplied_out():
    ways = [way(assign("x", k), chance=0.5) for k in (0, 1)]
    coin = automaton(
        "A", edge(True, None, *ways, action="a"), variables=[variable("x", bounded(1))]
    )
    model = network(coin, kind="dtmc", syncs=[["a"] * 40])
    model["system"]["elements"] *= 40

    assert len(loaded(model).branches()) == 80


def test_restrict_initial_fixes_a_variable_without_an_initial_value():
    model = queue() | {"restrict-initial": {"exp": op("=", op("*", "n", "n"), 9)}}
    del model["variables"][0]["initial-value"]

    assert solved(built(model), "P=? [ F<=0 n=3 ]").value == 1


def test_nested_arrays_are_made_copied_and_indexed():
    row = {"op": "ac", "var": "j", "length": 2, "exp": op("+", op("*", 2, "i"), "j")}
    grid = variable(
        "grid", array_of(array_of(bounded(3))), {"op": "ac", "var": "i", "length": 2, "exp": row}
    )
    swap = assign("grid", array(at("grid", 1), at("grid", 0)))
    rate = at("speeds", at(at("grid", 0), 1))
    speeds = {"name": "speeds", "type": array_of("real"), "value": array(0, 1.5, 0, 4)}
    space = built(
        network(automaton("A", edge(True, rate, way(swap))), variables=[grid], constants=[speeds])
    )

    assert [each.name for each in space.scope.variables][:3] == ["grid_0_0", "grid_0_1", "grid_1_0"]
    assert states(space) == [(0, 1, 2, 3), (2, 3, 0, 1)]
    assert rates(space).tolist() == [[0, 1.5], [4, 0]]


def test_an_index_outside_an_array_is_harmless_where_it_is_not_used():
    rate = ite(op("<", "i", 2), at(array(3, 5), "i"), 7)
    step = edge(True, rate, way(assign("i", op("%", op("+", "i", 1), 3))))
    space = built(network(automaton("A", step), variables=[variable("i", bounded(2))]))

    assert rates(space).sum(axis=1).tolist() == [3, 5, 7]


def test_an_automatons_function_reads_its_variables_and_a_parameter_hides_them():
    twice = {
        "name": "twice",
        "type": "real",
        "parameters": [{"name": "on", "type": "int"}],
        "body": op("*", 2, "on"),
    }
    speed = {
        "name": "speed",
        "type": "real",
        "parameters": [],
        "body": call("twice", ite("on", 3, 1)),
    }
    model = network(flipper(rate=call("speed")) | {"functions": [speed]}, functions=[twice])

    assert rates(built(model)).tolist() == [[0, 2], [6, 0]]


@pytest.mark.parametrize(
    ("kind", "value", "expected"),
    [
        ("real", op("pow", 2, -1), 0.5),
        ("int", op("+", op("pow", 2, 3), 1.0), 9),
        ("real", op("log", 8, 2), 3),
        ("real", op("*", {"constant": "π"}, {"constant": "e"}), math.pi * math.e),
        ("int", op("trc", -2.5), -2),
        ("int", op("+", op("floor", -2.5), op("ceil", 0.1)), -2),
        ("int", op("-", op("sgn", -0.5), op("*", 2, op("sgn", 0))), -1),
        ("int", op("max", op("min", 1, 2), op("abs", -3)), 3),
        ("real", op("/", 1, 4), 0.25),
        ("bool", op("⇒", False, False), True),
    ],
)
def test_operators_have_their_values(kind, value, expected):
    model = network(flipper(), constants=[{"name": "c", "type": kind, "value": value}])
    constant = loaded(model).scope.constants["c"]

    assert isinstance(constant, Constant)
    assert evaluate(constant) == pytest.approx(expected)


def test_names_that_prism_lacks_are_respelt():
    names = ["init", "a.b", "a_b", "2nd"]
    model = network(flipper(), variables=[variable(name, "bool", True) for name in names])

    assert [each.name for each in loaded(model).scope.variables][:4] == [
        "init_2",
        "a_b_2",
        "a_b",
        "_2nd",
    ]
