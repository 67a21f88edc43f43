"""Large and ill-shaped models are counted exactly, or refused by name."""

import math

import numpy as np
import pytest

from wavefront.errors import TooLargeError
from wavefront.language.load import load_model
from wavefront.matrix.expansion import expanded
from wavefront.models import BUNDLED
from wavefront.schedule.graph import BlockGraph
from wavefront.solvers.explicit import rows_of
from wavefront.symbolic import store
from wavefront.symbolic.build import build


def bundled(name, size):
    return build(load_model(BUNDLED[name].text_for({"K": size}), name, {"K": size}))


def module(body):
    return build(load_model(f"ctmc\nmodule m {body} endmodule", "m.sm"))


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
            f"x : [0..1]; [] true -> {each('x', 20_002, '*')}*0.5+1 : (x'=1-x);",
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
    with pytest.raises(TooLargeError, match=r"is a guard missing.* give a range to jobs$"):
        module("b : bool; jobs : int init 0; [] true -> 1 : (jobs'=jobs+1) & (b'=!b);")


def test_common_shock_stores_each_transition_once():
    """A unit that is down stays so by either branch, which must not double the entries."""
    unit = "module m# d# : bool; [shock] true -> 0.25 : (d#'=true) + 0.75 : true; endmodule"
    space = build(load_model(f"ctmc {each(unit, 8)}", "m.sm"))

    assert space.transitions == 3**8 - 2**8
    assert len(rows_of(space.rates, np.arange(2**8))[0]) == 3**8 - 2**8
    assert expanded(space.rates)[1, 3] == pytest.approx(0.25 * 0.75**6)
