"""Large and ill-shaped models are counted exactly, or refused by name."""

import math

import numpy as np
import pytest

from wavefront.errors import TooLargeError
from wavefront.language.prism.load import load_model
from wavefront.matrix.expansion import expanded, rows_of
from wavefront.models import BUNDLED
from wavefront.schedule.graph import BlockGraph
from wavefront.symbolic import reachable, store
from wavefront.symbolic.build import build
from wavefront.symbolic.initial import initial_states
from wavefront.symbolic.store import Store
from wavefront.symbolic.translation import Translator


def bundled(name, size):
    return build(load_model(BUNDLED[name].text_for({"K": size}), name, {"K": size}))


def module(body):
    return build(load_model(f"ctmc\nmodule m {body} endmodule", "m.sm"))


def initial_set(text):
    model = load_model(text, "m.sm")
    store = Store(model.scope.variables)
    return store, initial_states(model, Translator(store, range(len(store.variables))))


def each(text, count, between=" "):
    return between.join(text.replace("#", str(k)) for k in range(count))


# Zhang, Parker and Kwiatkowska, Table 1: states, transitions and the matrix's megabytes.
@pytest.mark.parametrize(
    ("name", "size", "states", "transitions", "megabytes"),
    [
        ("kanban", 7, 41_644_800, 450_455_040, 18),
        ("kanban", 10, 1_005_927_208, 12_032_229_352, 195),
        ("fms", 11, 54_682_992, 518_030_370, 297),
        ("polling", 22, 138_412_032, 1_637_875_712, 307),
    ],
)
def test_benchmarks_have_their_published_sizes(name, size, states, transitions, megabytes):
    space = bundled(name, size)
    assert (space.layout.states, space.transitions) == (states, transitions)
    assert space.rates.nbytes < megabytes * 1e6 / 5
    assert space.bottom_states().size == 1


def test_a_middling_model_has_blocks_for_32_ranks():
    assert BlockGraph.of(bundled("fms", 6).rates).blocks >= 200


@pytest.mark.parametrize(
    ("body", "states", "transitions"),
    [
        ("x : int init -5; [] x<95 -> 1 : (x'=x+1); [] x>0 -> 2 : (x'=x-1);", 101, 195),
        (
            """up : bool; x : [0..20000]; [] true -> 1 : (up'=!up);
            [] up & x<20000 -> 1 : (x'=x+1); [] !up & x>0 -> 2 : (x'=x-1);""",
            40_002,
            80_002,
        ),
        (
            """x : [0..300]; y : [0..300]; [] x+y<300 -> 1 : (x'=x+1);
            [] x>0 -> x : (x'=x-1) & (y'=y+1); [] y>0 -> y : (y'=y-1);""",
            math.comb(302, 2),
            3 * math.comb(301, 2),
        ),
        (each("b# : bool; [] true -> 1 : (b#'=!b#);", 30), 2**30, 30 * 2**30),
        (f"{each('b# : bool;', 500)} [] true -> 1 : (b0'=!b0) & (b499'=!b0);", 2, 2),
    ],
    ids=["no range", "long queue", "shared bound", "independent", "many variables"],
)
def test_ill_shaped_models_have_their_known_sizes(body, states, transitions):
    space = module(body)
    assert (space.layout.states, space.transitions) == (states, transitions)


def test_the_commands_of_synchronised_modules_are_not_multiplied_out():
    cycle = "[t] x#=0 -> (x#'=1); [t] x#=1 -> (x#'=2); [t] x#=2 -> (x#'=0);"
    space = build(load_model("ctmc " + each(f"module m# x# : [0..2]; {cycle} endmodule", 80), "m"))
    assert expanded(space.rates).toarray().tolist() == [[0, 1, 0], [0, 0, 1], [1, 0, 0]]


def test_a_formula_that_doubles_at_each_step_is_not_written_out():
    formulas = " ".join(f"formula f{k + 1} = f{k}/2 + f{k}/2;" for k in range(200))
    text = f"""ctmc formula f0 = x+1.0; {formulas}
        module m x : [0..1]; [] true -> f200 : (x'=1-x); endmodule"""
    assert expanded(build(load_model(text, "m.sm")).rates).toarray().tolist() == [[0, 1], [2, 0]]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (each("b# : bool; [] true -> 1 : (b#'=!b#);", 70), r"over 4.6e\+18 states"),
        (each("b# : bool;", 5001), "5,001 variables; the limit is 5,000"),
        (
            f"x : [0..1]; [] true -> 0.5*{each('x', 20_002, '*')}+1 : (x'=1-x);",
            "m.sm:2: operations nest past the limit of 20,000",
        ),
    ],
    ids=["states", "variables", "depth"],
)
def test_models_past_a_limit_are_refused(body, cause):
    with pytest.raises(TooLargeError, match=cause):
        module(body)


def test_an_endless_search_names_the_variable_without_a_range(monkeypatch):
    monkeypatch.setattr(store, "_LARGEST_UNBOUNDED", 2**20)
    with pytest.raises(TooLargeError, match=r"is a guard missing.* give a narrower range to jobs$"):
        module("jobs : int init 0; [] true -> 1 : (jobs'=jobs+1+floor(jobs/1000000));")


@pytest.mark.parametrize(
    "body",
    [
        "x : [0..5000]; [] x<TOP -> 1 : (x'=x+1); [] x>0 -> x : (x'=x-1);",
        "x : int; [] true -> TOP+x : (x'=x-1);",
        "x : int; [] x<TOP-400 -> (x'=x+1); [] x>-400 -> (x'=x-1);",
        "x : int; y : int; [] x+y<3*TOP -> 1 : (x'=x+1) & (y'=y+2);",
        "phase : [0..2]; x : int; [] phase<2 -> (phase'=phase+1);"
        "[] phase=2 -> (phase'=0) & (x'=min(x+1,TOP));",
        "x : int; [go] on -> (x'=x+1); endmodule "
        "module n on : bool; [] !on -> (on'=true); [go] x<TOP -> 2 : true;",
    ],
    ids=["queue", "by its rate", "both ways", "two at once", "in phases", "synchronised"],
)
def test_a_variable_with_too_many_values_is_refused_before_the_search(body, monkeypatch):
    monkeypatch.setattr(reachable, "WIDEST", 1000)
    assert module(body.replace("TOP", "999")).layout.states >= 1000
    monkeypatch.delattr(store.Store, "forward")
    with pytest.raises(TooLargeError, match="variable x takes more than"):
        module(body.replace("TOP", "1000"))


def test_a_single_value_that_stops_a_variable_is_not_overlooked(monkeypatch):
    monkeypatch.setattr(reachable, "WIDEST", 1000)
    assert module("x : int; [] x!=777 -> 1 : (x'=x+1);").layout.states == 778


@pytest.fixture
def small_diagrams(monkeypatch):
    """Refuse any model whose diagrams outgrow the room that they start with."""
    monkeypatch.setattr(store, "_LARGEST", 2**21)


@pytest.mark.parametrize(
    ("condition", "start"),
    [
        (f"{each('x#', 80, '+')} = 0", 0),
        (f"{each('x#', 80, '+')} >= 80*9", 9),
        (f"0 - {each('(#+1)*x#', 80, '-')} > -1", 0),
        (f"{each('(1+#/7)*x#', 80, '+')} < 0.5", 0),
        (f"({each('x#', 80, '+')})/80 = 9", 9),
        (f"{each('x#', 80, '*')} = 1", 1),
        (f"{each('(10-x#)', 80, '*')} < 2", 9),
        (f"{each('pow(x#-3,2)', 80, '+')} = 0", 3),
        (f"{each('(x#=4 ? 1 : 0)', 80, '+')} = 80", 4),
        (f"min({each('x#', 80, ',')}) = 5 & max({each('x#', 80, ',')}) = 5", 5),
        ("total80 = 0", 0),
    ],
    ids=lambda value: str(value)[:20],
)
def test_init_over_many_variables_takes_little_room(condition, start, small_diagrams):
    totals = " ".join(f"formula total{k + 1} = total{k} + x{k};" for k in range(80))
    text = f"""ctmc module m {each("x# : [0..9];", 80)} endmodule
        formula total0 = 0; {totals} init {condition} endinit"""
    store, states = initial_set(text)
    assert (store.size(states), store.first(states)) == (1, [start] * 80)


def test_init_counts_the_states_with_a_sum(small_diagrams):
    text = (
        f"ctmc module m {each('x# : [0..9];', 90)} endmodule init {each('x#', 90, '+')}=5 endinit"
    )
    store, states = initial_set(text)
    assert store.size(states) == math.comb(94, 5)


def test_init_may_confine_a_wide_variable_by_inequalities():
    text = "ctmc module m x : int; y : int; endmodule init x>=0 & 9>x & y=2 & x*y=6 endinit"
    store, states = initial_set(text)
    assert store.first(states) == [3, 2]


def test_a_weighted_sum_as_rate_or_reward_takes_little_room(small_diagrams):
    units = each("x# : [0..1]; [] true -> 1 : (x#'=1-x#);", 20)
    text = f"""ctmc const double c = 3; formula load = {each("pow(1.37,#)*x#", 20, "+")};
        module m {units} y : bool; [go] !y -> c*load/2 : (y'=true); endmodule
        module n [go] true -> 4 : true; endmodule
        rewards true : 5*load; [go] true : 1; endrewards"""
    space = build(load_model(text, "m.sm"))
    states = np.array([0b1010, 0b110 << 17, 2**21 - 2])
    load = space.values(states)[:, :20] @ 1.37 ** np.arange(20)

    assert space.transitions == 20 * 2**21 + 2**20 - 1
    assert space.state_reward(0).at(states) == pytest.approx(5 * load, rel=1e-13)
    assert space.transition_reward(0).at(states) == pytest.approx(6 * load, rel=1e-13)
    for matrix, factor in ((space.rates, 6), (space.rate_derivative("c"), 2)):
        row, target, rate = rows_of(matrix, states)
        assert np.bincount(row, rate * (target % 2)) == pytest.approx(factor * load, rel=1e-13)


def test_guards_and_labels_over_many_variables_take_little_room(small_diagrams):
    units = each("x# : [0..1]; [] down<5 -> 1 : (x#'=1); [] x#=1 -> 1/down : (x#'=0);", 40)
    text = f"""ctmc module m {units} endmodule formula down = {each("x#", 40, "+")};
        label "few" = {each("(1+2*x#)", 40, "*")} < 81;"""
    model = load_model(text, "m.sm")
    space = build(model)
    assert space.layout.states == sum(math.comb(40, k) for k in range(6))
    assert space.where(model.scope.labels["few"]).size == sum(math.comb(40, k) for k in range(4))


def test_common_shock_stores_each_transition_once():
    """A unit that is down stays so by either branch, which must not double the entries."""
    unit = "module m# d# : bool; [shock] true -> 0.25 : (d#'=true) + 0.75 : true; endmodule"
    space = build(load_model(f"ctmc {each(unit, 8)}", "m.sm"))

    assert space.transitions == 3**8 - 2**8
    assert len(rows_of(space.rates, np.arange(2**8))[0]) == 3**8 - 2**8
    assert expanded(space.rates)[1, 3] == pytest.approx(0.25 * 0.75**6)


def test_lower_bounds_of_the_count_can_refuse_a_model_before_its_search(monkeypatch):
    def refuse(states):
        raise TooLargeError("too many")

    monkeypatch.setattr(reachable, "_FEW_STATES", 0)
    body = each("x# : [0..99];", 2) + each("[] x#<70 -> (x#'=x#+1);", 2)
    model, seen = load_model(f"ctmc module m {body} endmodule", "m.sm"), []

    assert build(model, admit=seen.append).layout.states == 71**2
    assert seen == sorted(seen) and seen[-1] == 71**2 and len(seen) > 2
    with pytest.raises(TooLargeError, match=rf"at least {seen[0]} states.*too many"):
        build(model, admit=refuse)
