"""Any word that PRISM does not reserve can name anything."""

import math

import pytest

from tests.support import naive
from wavefront.language.prism.load import load_model
from wavefront.language.prism.properties import read_properties

WORDS = ["floor", "ceil", "round", "pow", "mod", "log", "multi", "T", "Tmax", "Smin"]
WORDS += ["ma", "lts", "smg", "csg", "tptg", "ctmdp", "e1", "inf", "nan", "_", "NAME", "of"]
ROLES = ["constant", "variable", "formula", "module", "action", "label", "reward"]
MODEL = """ctmc const double {constant} = 2; formula {formula} = {variable}+1;
    module {module} b : bool; {variable} : [0..2];
      [{action}] {variable}<2 -> {constant}*{formula} : ({variable}'={variable}+1);
    endmodule
    module copy = {module} [ b=c, {variable}=y, {action}=other ] endmodule
    system {module} / {{{action}}} ||| copy endsystem
    label "{label}" = {variable}=2; rewards "{reward}" {variable}>0 : {formula}; endrewards"""
PROPERTIES = """P=? [ F<={constant} ({variable}>=2) ]
    P=? [ {variable}<2 U<={constant} ({formula}=3) & true ]
    P=? [ {formula}<3 U[0,{constant}] "{label}" ]
    P=? [ F<=4-{constant}({variable}=2) ]
    P=? [ F<=floor({constant}) ({variable}=2) ]
    P=? [ F<=pow({constant},1)*round(1.2) {variable}>1 ]
    P>1/{constant} [ F<={constant} mod({variable},3)=2 ]"""


@pytest.mark.parametrize("word", WORDS)
def test_a_name_changes_nothing(word):
    for role in ROLES:
        names = {each: word if each == role else f"my_{each}" for each in ROLES}
        model = load_model(MODEL.format(**names), "m.sm")
        chain = naive.explore(model)
        assert (len(chain.states), chain.rates.sum()) == (9, 2 * 3 * (2 + 4))
        assert chain.state_rewards[0].sum() == 3 * (2 + 3)
        entries = read_properties(model.scope, [PROPERTIES.format(**names)])
        assert len(entries) == 7
        for (query,) in (entry.queries for entry in entries):
            assert query.end == 2
            assert chain.where(query.target).tolist() == [s[1] == 2 for s in chain.states]


@pytest.mark.parametrize("word", WORDS)
def test_a_constant_that_only_a_property_uses_may_have_any_name(word):
    scope = load_model("ctmc module m x : bool; endmodule", "m.sm").scope
    (entry,) = read_properties(scope, [f"P=? [ G>={word} (x) ]"], constants={word: "3"})
    assert (entry.queries[0].start, entry.queries[0].end) == (3, math.inf)


def test_renaming_a_variable_leaves_the_function_of_its_name():
    text = """ctmc module a mod : [0..2]; [] true -> (mod'=mod(mod+1,3)); endmodule
        module b = a [ mod=y ] endmodule"""
    assert len(naive.explore(load_model(text, "m.sm")).states) == 9
