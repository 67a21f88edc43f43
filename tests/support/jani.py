"""Writing JANI models briefly, making random ones, and a naive interpreter of them."""

import copy
import json
import math
import operator
import random
from collections import defaultdict
from itertools import product

from wavefront.language.jani.load import load_model
from wavefront.symbolic.build import build

AND, OR, NOT = "∧", "∨", "¬"  # noqa: RUF001


def op(sign, left, right=None):
    return (
        {"op": sign, "exp": left} if right is None else {"op": sign, "left": left, "right": right}
    )


def ite(test, then, otherwise):
    return {"op": "ite", "if": test, "then": then, "else": otherwise}


def at(array, index):
    return {"op": "aa", "exp": array, "index": index}


def array(*elements):
    return {"op": "av", "elements": list(elements)}


def call(function, *arguments):
    return {"op": "call", "function": function, "args": list(arguments)}


def bounded(high, low=0):
    return {"kind": "bounded", "base": "int", "lower-bound": low, "upper-bound": high}


def array_of(base):
    return {"kind": "array", "base": base}


def variable(name, kind, start=0, **more):
    return {"name": name, "type": kind, "initial-value": start, **more}


def assign(ref, value, **more):
    return {"ref": ref, "value": value, **more}


def way(*assignments, to="l", chance=None):
    probability = {} if chance is None else {"probability": {"exp": chance}}
    return {"location": to, "assignments": list(assignments), **probability}


def edge(guard, rate, *ways, source="l", **more):
    rated = {} if rate is None else {"rate": {"exp": rate}}
    return {"location": source, "guard": {"exp": guard}, "destinations": [*ways], **rated, **more}


def automaton(name, *edges, locations=("l",), **more):
    listed = [{"name": each} if isinstance(each, str) else each for each in locations]
    start = {"initial-locations": [listed[0]["name"]]}
    return {"name": name, "locations": listed, "edges": list(edges), **start, **more}


def network(*automata, kind="ctmc", syncs=(), **more):
    vectors = [{"synchronise": list(each)} for each in syncs]
    elements = [{"automaton": each["name"]} for each in automata]
    actions = sorted({action for each in syncs for action in each if action})
    return {
        **{"jani-version": 1, "name": "model", "type": kind, "automata": list(automata)},
        "actions": [{"name": name} for name in actions],
        "system": {"elements": elements, "syncs": vectors},
        **more,
    }


def asking(model, **expressions):
    """Return the model with these properties, each for its initial states."""
    initial = {"op": "filter", "fun": "values", "states": {"op": "initial"}}
    listed = [{"name": k, "expression": {**initial, "values": v}} for k, v in expressions.items()]
    return {**model, "properties": listed}


def loaded(model, **constants):
    return load_model(json.dumps(model), "m.jani", constants)


def built(model, **constants):
    return build(loaded(model, **constants))


def queue():
    """The queue of `command.QUEUE`."""
    up, down = assign("n", op("+", "n", 1)), assign("n", op("-", "n", 1))
    values = [assign("length", "n"), assign("full", op("=", "n", "N"))]
    return network(
        automaton(
            "queue",
            edge(op("<", "n", "N"), "arrive", way(up)),
            edge(op(">", "n", 0), "serve", way(down, assign("served", 1))),
            locations=[{"name": "l", "transient-values": values}],
        ),
        constants=[
            {"name": "N", "type": "int", "value": 5},
            {"name": "arrive", "type": "real", "value": 1},
            {"name": "serve", "type": "real", "value": 2},
            {"name": "T", "type": "real"},
        ],
        variables=[
            variable("n", bounded("N")),
            variable("length", "real", transient=True),
            variable("served", "int", transient=True),
            variable("full", "bool", False, transient=True),
        ],
    )


def random_network(seed, kind):
    """Make automata that pass values, share an array, and earn `gain` in states and on steps.

    Those that synchronise assign at different indices, so that they never disagree.
    """
    rng, size = random.Random(seed), 2 + seed % 2

    def number(names, depth=2):
        choice = rng.randrange(8 if depth else 3)
        if choice < 3:
            return rng.choice([rng.randrange(3), *names])
        a, b = number(names, depth - 1), number(names, depth - 1)
        options = [op("%", op("+", a, b), 3), at("cells", op("%", a, 2)), call("turn", a)]
        return [*options, op("abs", op("-", a, b)), ite(op("≥", a, b), b, 2)][choice - 3]

    def outcome(k, chance):
        targets = ["x", "g", "passed", "gain", at("cells", op("%", number(["x", "g"], 0), 2))]
        assignments = [
            assign(target, number(["x", "g", "passed"]), index=k + size * rng.randrange(2))
            for target in rng.sample(targets, rng.randrange(4))
        ]
        return way(*assignments, to=rng.choice("lm"), chance=chance)

    def command(k, source):
        share = op("/", op("+", 1, number(["x", "g"], 1)), 4)
        chances = rng.choice([[None], [0.25, 0.75], [share, op("-", 1, share)]])
        guard = rng.choice([True, op(rng.choice("≠≤"), number(["x", "g"]), number(["x"], 1))])
        rate = op("+", 0.5, number(["x", "g"], 1)) if kind == "ctmc" else None
        label = rng.choice([{}, {"action": "a"}, {"action": "b"}])
        return edge(guard, rate, *(outcome(k, each) for each in chances), source=source, **label)

    earning = {"name": "m", "transient-values": [assign("gain", op("+", "x", "g"))]}
    automata = [
        automaton(
            f"A{k}",
            *(command(k, source) for source in "lmlm"),
            locations=["l", "m" if k else earning],
            variables=[variable("x", bounded(2), rng.randrange(3))],
        )
        for k in range(size)
    ]
    turn = {"name": "turn", "type": "int", "parameters": [{"name": "v", "type": "int"}]}
    return network(
        *automata,
        kind=kind,
        syncs=[
            ["a"] * size,
            *([rng.choice(["a", "b", None]) for _ in range(size - 1)] + ["b"] for _ in "12"),
        ],
        functions=[{**turn, "body": op("%", op("+", "v", "g"), 3)}],
        features=["arrays", "functions", "derived-operators"],
        variables=[
            variable("g", bounded(2)),
            variable("cells", array_of(bounded(2)), array(1, 2)),
            variable("passed", "int", 1, transient=True),
            variable("gain", "real", transient=True),
        ],
    )


_FUNCTIONS = {
    **{"+": operator.add, "-": operator.sub, "/": operator.truediv, "%": operator.mod},
    **{"≠": operator.ne, "≤": operator.le, "≥": operator.ge, "abs": abs},
}


class Interpreter:
    """The chain of a `random_network`, state by state. The variables are in Wavefront's order."""

    def __init__(self, model):
        self.model, self.automata = model, model["automata"]
        start = [0, 1, 2]
        for each in self.automata:
            start += [0, each["variables"][0]["initial-value"]]
        self.rates, self.gains = defaultdict(float), defaultdict(float)
        self.states = [tuple(start)]
        seen = set(self.states)
        for state in self.states:
            for target, weight, gain in self._transitions(state):
                self.rates[state, target] += weight
                self.gains[state] += weight * gain
                if target not in seen:
                    seen.add(target)
                    self.states.append(target)
        self.states.sort()

    def _transitions(self, state):
        shared = {"g": state[0], "cells": list(state[1:3]), "passed": 1, "gain": 0}
        own = [{"x": x, "at": "lm"[k]} for k, x in zip(state[3::2], state[4::2], strict=True)]

        def enabled(k, action):
            return [
                (k, each)
                for each in self.automata[k]["edges"]
                if (each.get("action"), each["location"]) == (action, own[k]["at"])
                and self._value(each["guard"]["exp"], shared | own[k])
            ]

        choices = [[each] for k in range(len(own)) for each in enabled(k, None)]
        for vector in self.model["system"]["syncs"]:
            choices += product(*(enabled(k, a) for k, a in enumerate(vector["synchronise"]) if a))
        for choice in choices:
            for ways in product(*([(k, w) for w in each["destinations"]] for k, each in choice)):
                factors = [(k, each.get("rate")) for k, each in choice]
                factors += [(k, each.get("probability")) for k, each in ways]
                weight = math.prod(self._value(f["exp"], shared | own[k]) for k, f in factors if f)
                target, gain = self._after(ways, *copy.deepcopy((shared, own)))
                yield target, weight / (len(choices) if self.model["type"] == "dtmc" else 1), gain

    def _after(self, ways, shared, own):
        for index in range(2 * len(own)):
            writes = []
            for k, outcome in ways:
                own[k]["at"] = outcome["location"]
                for each in (each for each in outcome["assignments"] if each["index"] == index):
                    ref, names = each["ref"], shared | own[k]
                    if isinstance(ref, dict):
                        where = shared["cells"], self._value(ref["index"], names)
                    else:
                        where = own[k] if ref == "x" else shared, ref
                    writes.append((*where, self._value(each["value"], names)))
            for holder, key, value in writes:
                holder[key] = value
        local = [value for each in own for value in ("lm".index(each["at"]), each["x"])]
        return (shared["g"], *shared["cells"], *local), shared["gain"]

    def _value(self, node, names):
        if not isinstance(node, dict):
            return names[node] if isinstance(node, str) else node
        if node["op"] == "call":
            inner = names | {"v": self._value(node["args"][0], names)}
            return self._value(self.model["functions"][0]["body"], inner)
        operands = [self._value(value, names) for key, value in node.items() if key != "op"]
        if node["op"] == "ite":
            return operands[1] if operands[0] else operands[2]
        return operands[0][operands[1]] if node["op"] == "aa" else _FUNCTIONS[node["op"]](*operands)
