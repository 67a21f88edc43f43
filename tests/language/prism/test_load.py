"""Declarations, renaming and composition, and the message for each fault."""

import numpy as np
import pytest
from hypothesis import given, settings

from tests.support.naive import explore
from tests.support.random_models import model_texts
from wavefront.errors import InputError, TooLargeError
from wavefront.language.derivative import derivative
from wavefront.language.evaluate import evaluate
from wavefront.language.model import Variable
from wavefront.language.prism import load, resolver, tables, tokens
from wavefront.language.prism.load import load_model, model_constants

MODULE = "module m x : [0..1]; [a] x=0 -> 2 : (x'=1); endmodule"


def first_moves(text, **constants):
    """Return the rate to each successor of the initial state."""
    chain = explore(load_model(text, "m.sm", constants))
    row = chain.rates.toarray()[chain.initial]
    return {chain.states[target]: row[target] for target in np.flatnonzero(row)}


def test_old_keywords_and_untyped_constants():
    text = f"stochastic rate r = 2; prob p = 0.5; const n = 3; const bool b = n>2; {MODULE}"
    values = {name: c.value for name, c in load_model(text, "m.sm").scope.constants.items()}
    assert repr(values) == "{'r': 2.0, 'p': 0.5, 'n': 3, 'b': True}"


def test_a_constant_may_skip_an_operation_that_would_fail():
    text = f"ctmc const n = 0; formula f = mod(7,n); const k = n>0 ? f : 3; {MODULE}"
    assert load_model(text, "m.sm").scope.constants["k"].value == 3
    with pytest.raises(InputError, match="positive divisor"):
        load_model(f"{text} const j = f;", "m.sm")


@pytest.mark.parametrize(
    "name", ["init_x", "module1", "true_", "minimum", "min", "rate", "e", "T", "S", "ma", "débit"]
)
def test_a_name_may_look_like_a_keyword(name):
    text = f"ctmc module m {name} : [0..1]; [] {name}=0 -> 1+{name} : ({name}'=1); endmodule"
    assert first_moves(text) == {(1,): 1}


def test_variables_start_at_their_least_value_and_globals_come_first():
    model = load_model(
        "module m x : [2..5]; b : bool; n : int; endmodule global g : [-1..1] init 1; ctmc", "m.sm"
    )
    assert model.initial == (1, 2, 0, 0)
    assert model.scope.variables == (
        Variable("g", -1, 1),
        Variable("x", 2, 5, False, "m"),
        Variable("b", 0, 1, True, "m"),
        Variable("n", -(2**31), 2**31 - 1, False, "m"),
    )


def test_the_initial_state_may_be_a_condition():
    text = "ctmc module m x : [0..3]; [] x>0 -> x : (x'=x-1); endmodule init x*x=4 endinit"
    assert first_moves(text) == {(1,): 2}


def test_rates_may_be_missing_conditional_or_summed():
    text = """ctmc module m x : [0..3];
        [] x=0 -> (x'=1);
        [] x=0 -> true;
        [] x=0 -> x=0 ? 2 : 3 : (x'=2) + 1+3 : (x'=3) + (5) : true + 6 : (x'=1); endmodule"""
    assert first_moves(text) == {(1,): 7, (2,): 2, (3,): 4}


def test_renaming_reaches_into_formulas_but_not_into_constants():
    text = """ctmc const a = 2; const b = 3; const twice = 2*a;
        formula speed = a + idle; formula idle = 10*x;
        module third = second [ y=z, b=a, max=min ] endmodule
        module first x : [0..1] init 1;
            [] x=1 -> speed + 100*twice + min(0,1000) : (x'=0); endmodule
        module second = first [ x=y, a=b, min=max ] endmodule"""
    assert first_moves(text) == {(0, 1, 1): 412, (1, 0, 1): 412, (1, 1, 0): 1413}


def test_renaming_may_swap_two_names():
    text = """ctmc module p x : [0..1]; [] x=0 -> 1+y : (x'=1); endmodule
        module q = p [ x=y, y=x ] endmodule init x=1 & y=0 endinit"""
    assert first_moves(text) == {(1, 1): 2}


THREE = """ctmc
    module p x : [0..1]; [a] x=0 -> 2 : (x'=1); endmodule
    module q y : [0..1]; [a] y=0 -> 3 : (y'=1); endmodule
    module r z : [0..1]; [b] z=0 -> 5 : (z'=1); endmodule
"""
APART = {(1, 0, 0): 2, (0, 1, 0): 3, (0, 0, 1): 5}


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        ("p || q || r", {(1, 1, 0): 6, (0, 0, 1): 5}),
        ("p ||| q ||| r", APART),
        ("r ||| p || q", {(1, 1, 0): 6, (0, 0, 1): 5}),
        ("p ||| r || q", APART),
        ("(p |[a]| q) ||| r", {(1, 1, 0): 6, (0, 0, 1): 5}),
        ("(p |[b]| q) || r", APART),
        ("(p ||| q) |[a]| r", {(0, 0, 1): 5}),
        ("(p |[a]| r) || q", {(0, 0, 1): 5}),
        ("p/{a} || q || r", APART),
        ("p || q || r{b<-a}", {(1, 1, 1): 30}),
        ("(p ||| q) || r{b<-a}", {(1, 0, 1): 10, (0, 1, 1): 15}),
        ("p{a<-c} || q || r{b<-c}", {(1, 0, 1): 10, (0, 1, 0): 3}),
        ("(p || r){a<-b, b<-a} || q", {(1, 0, 0): 2, (0, 1, 1): 15}),
        ('"pair" || r endsystem system "pair" p ||| q', APART),
    ],
)
def test_system_operators(system, expected):
    assert first_moves(f"{THREE} system {system} endsystem") == expected


def test_rewards_see_actions_after_hiding_and_renaming():
    text = f"""{THREE} system (p || q)/{{a}} || r{{b<-c}} endsystem
        rewards [a] true : 1; [] true : 10; [b] true : 100; [c] true : 1000; x=0 : 7; endrewards"""
    chain = explore(load_model(text, "m.sm"))
    assert (chain.transition_rewards[0][0], chain.state_rewards[0][0]) == (6 * 10 + 5 * 1000, 7)


def test_structural_constants_are_those_that_shape_the_states():
    text = """ctmc const half = 1; const size = 2*half; const start = 0; const limit = 1;
        const step = 1; const double speed = size; const double cost = 1; formula open = x<limit;
        module m x : [0..size] init start; [] open -> speed : (x'=x+step); endmodule
        rewards true : cost; endrewards"""
    assert load_model(text, "m.sm").structural == {"half", "size", "start", "limit", "step"}


GIVEN = f"ctmc const int n; const double r; const bool b; const m = n+1; {MODULE}"


@pytest.mark.parametrize(
    ("constants", "expected"),
    [
        ({"n": "-3", "r": "1/4", "b": "true"}, [-3, 0.25, True, -2]),
        ({"n": "pow(2,4)", "r": "3000000000", "b": False, "m": 0}, [16, 3e9, False, 0]),
        ({"n": np.int64(2), "r": np.float32(2), "b": np.True_, "m": 4.0}, [2, 2.0, True, 4]),
    ],
)
def test_constants_from_outside(constants, expected):
    values = [c.value for c in load_model(GIVEN, "m.sm", constants).scope.constants.values()]
    assert repr(values) == repr(expected)
    assert model_constants(GIVEN, "m.sm") == ["n", "r", "b", "m"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"n": "2.5"}, "n must be an int"),
        ({"n": True}, "n must be an int"),
        ({"n": 2**31}, "overflow"),
        ({"b": 1}, "b must be a bool"),
        ({"r": "1/0"}, "not a finite number"),
        ({"r": float("nan")}, "not a finite number"),
        ({"r": 10**5000}, "not a finite number"),
        ({"r": "0,5"}, "r=0,5: syntax error"),
        ({"r": "fast"}, "unknown name fast"),
        ({"r": "T"}, "unknown name T"),
        ({"r": None}, "must be a double"),
        ({"N": 1}, "no constant N; its constants are n, r, b, m"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_constant_from_outside_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        load_model(GIVEN, "m.sm", {"n": 1, "r": 1, "b": True} | change)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("const n; const double r;", "constants n, r have no value; use -c n=VALUE,r=VALUE"),
        ("const n = 1", "expected ';'"),
        ("const n = 1 +;", "expected an expression, found ';'"),
        ("const n = (1;", r"expected '\)'"),
        ("const init = 1;", "reserved word"),
        ("const n = 1.5;", "the constant n must be an int"),
        ("const n = x;", "must be constant"),
        ("const n = 2147483647 + 1;", "overflow"),
        ("const a = b; const b = a;", "a -> b -> a"),
        ("formula f = f+1;", "f is defined in terms of itself"),
        ("formula f = X;", "unknown name X; did you mean x"),
        ("formula f = x==1;", "equality is written ="),
        ("formula f = x=0 || x=1;", r"written \|"),
        ('formula f = "up";', "only in properties"),
        ("formula f = (x' = 1);", "only in an update"),
        ("global g : bool; const g = 1;", "g is declared twice"),
        ("global g : [2..1];", "empty"),
        ("global g : [0..1.5];", "the range of g must be an int"),
        ("global g : [0..x];", "must be constant"),
        ("global g : [0..3] init 5;", "5 of g is out of its range"),
        ("global g : bool init 1;", "must be a bool"),
        ("global g : bool init true; init g endinit", "cannot have a start value"),
        ("init true endinit init true endinit", "twice"),
        ("ctmc", "stated twice"),
        ("label up = true;", "double quotes"),
        ("label \u201cup\u201d = true;", "plain quotes"),
        ('label "up" = x;', "must be a bool"),
        ('label "init" = true;', "built in"),
        ('label "a" = true; label "a" = true;', "declared twice"),
        ('rewards "r" endrewards rewards "r" endrewards', "declared twice"),
        ("rewards [b] true : 1; endrewards", "unknown action b"),
        ("rewards true : true; endrewards", "must be a number"),
        ("module m endmodule", "declared twice"),
        ("module n [] x -> true; endmodule", "a guard must be a bool"),
        ("module n [] true -> true : true; endmodule", "a rate must be a number"),
        ("module n [] true -> (x'=0); endmodule", "n cannot update x, which belongs to m"),
        ("module n [] true -> (y'=0); endmodule", "unknown name y"),
        ("const k = 1; module n [] true -> (k'=0); endmodule", "not a variable"),
        ("global g : bool; module n [a] g -> (g'=true); endmodule", "cannot update the global g"),
        ("module n y : [0..2]; [] true -> (y'=y/2); endmodule", "new value of y must be an int"),
        ("module n y : bool; [] y -> (y'=y) & (y'=!y); endmodule", "assigned twice"),
        ("module n = k [ x=y ] endmodule", "unknown module k"),
        ("module n = n [ x=y ] endmodule", "renaming of itself"),
        ("module n = m [ a=b ] endmodule", "must rename the variable x"),
        ("module n = m [ x=y, x=z ] endmodule", "renamed twice"),
        ("formula f = 1; module n = m [ x=y, f=g ] endmodule", "formula f cannot be renamed"),
        ("system m || m endsystem", "appears twice"),
        ("system k endsystem", "unknown module k"),
        ("system m/{b} endsystem", "unknown action b"),
        ("system m{a<-b,a<-c} endsystem", "listed twice"),
        ("module n endmodule system m endsystem", "n is missing"),
        ('system "s" "s" endsystem', "contains itself"),
        ("system m endsystem system m endsystem", "two systems"),
        ("/* open", "never closed"),
        ("# remark", "a comment starts with //"),
    ],
)
def test_a_fault_names_its_line_and_cause(line, cause):
    with pytest.raises(InputError, match=f"^m.sm:4: .*{cause}"):
        load_model(f"ctmc // one\n{MODULE} /* two\nthree */\n{line}\n\nformula last = 1;", "m.sm")


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ("pta", "timed automaton. is not supported"),
        ("ctmc dtmc", "stated twice"),
        ("const n = 1; nondeterministic", "mdp"),
        ("pta module t c : clock; invariant c<=1 endinvariant endmodule", "type pta"),
        ("pomdp observables x endobservables", "type pomdp"),
        ("", "no type, which makes it an mdp"),
    ],
)
def test_other_model_types_are_refused_by_name(start, cause):
    with pytest.raises(InputError, match=f"^m.sm:1: .*{cause}"):
        load_model(f"{start} {MODULE}", "m.sm")


@pytest.mark.parametrize(
    ("definitions", "value", "slope"),
    [
        ("formula f = c" + "+c-1" * 1500 + ";", 1502, 1501),
        ("formula f = c" + "*2/2" * 1000 + ";", 2, 1),
        ("formula f = " + "-(" * 2000 + "c" + ")" * 2000 + ";", 2, 1),
        ("formula f = " + "false ? 0 : " * 1500 + "c;", 2, 1),
        (
            "".join(f"formula f{k or ''} = (f{k + 1}+f{k + 1})/2;" for k in range(1100))
            + "formula f1100 = c;",
            2,
            1,
        ),
        (
            "formula f = k0;"
            + "".join(f"const double k{k} = k{k + 1};" for k in range(1100))
            + "const double k1100 = c;",
            2,
            1,
        ),
    ],
    ids=["sum", "product", "brackets", "choices", "formulas", "constants"],
)
def test_depth_needs_no_recursion_and_sharing_no_expansion(definitions, value, slope):
    model = load_model(f"ctmc {definitions} const double c = 2; {MODULE}", "m.sm")
    formula = model.scope.formulas["f"]
    assert (evaluate(formula), evaluate(derivative(formula, "c"))) == (value, slope)


@pytest.mark.parametrize(
    "text",
    [
        "formula f = " + "(" * (tokens.MOST_BRACKETS + 1),
        " " * tokens.MOST_CHARACTERS,
        "system m" + "/{a}" * 200 + " endsystem",
    ],
    ids=["brackets", "characters", "system"],
)
def test_a_text_past_a_limit_is_refused(text):
    with pytest.raises(TooLargeError, match="limit of"):
        load_model(f"ctmc {MODULE} {text}", "m.sm")


def test_copies_past_a_limit_are_refused_before_any_is_made(monkeypatch):
    def model(copies):
        renamed = "".join(f"module m{k} = m [ x=x{k} ] endmodule " for k in range(copies))
        return f"""ctmc {renamed}
            module m x : bool; [] true -> {"+".join("1" * 500)} : (x'=!x); [] g -> true; endmodule
            formula g = {"|".join("x" * 500)};"""

    monkeypatch.setattr(resolver, "MOST_TERMS", 11_000)
    assert len(load_model(model(9), "m.sm").scope.variables) == 10
    monkeypatch.delattr(resolver.Resolver, "resolve")
    with pytest.raises(TooLargeError, match="11,000 terms"):
        load_model(model(10), "m.sm")
    monkeypatch.setattr(load, "MOST_VARIABLES", 9)
    with pytest.raises(TooLargeError, match="10 variables; the limit is 9"):
        load_model(model(9), "m.sm")


def test_renaming_cannot_multiply_a_model_without_limit(monkeypatch):
    monkeypatch.setattr(resolver, "MOST_TERMS", 200)
    copies = "".join(f"module m{k} = m [ x=x{k} ] endmodule " for k in range(50))
    with pytest.raises(TooLargeError, match="200 terms"):
        load_model(f"ctmc {MODULE} {copies}", "m.sm")


def test_parser_tables_are_rebuilt_if_their_cache_is_damaged_or_unwritable(tmp_path):
    grammar = 'model: "a"\nstatement: "b"\nexpression: "c"\n'
    cache = tmp_path / "tables.json"
    cache.write_text('[[{"a": 1')
    built = tables.cached_tables(grammar, cache)
    assert tables.cached_tables("not read again", cache) == built
    assert tables.cached_tables(grammar, cache / "below a file").rules == built.rules


@settings(max_examples=20)
@given(model_texts())
def test_layout_and_comments_do_not_change_a_model(text):
    spread = text.replace(" ", "\t// ; endmodule é\n ").replace("(", "( /* ) */")
    plain, other = (explore(load_model(version, "m.sm")) for version in (text, spread))
    assert plain.states == other.states
    assert (plain.rates != other.rates).nnz == 0
