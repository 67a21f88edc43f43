"""PRISM's explicit files and Storm's direct encoding, with old and new headers."""

import gzip

import numpy as np
import pytest

from wavefront.errors import InputError
from wavefront.explicit.rearranged import to_scipy
from wavefront.language.expressions import Label

GENERATOR = [[-2.5, 2.5, 0], [0, -0.25, 0.25], [3, 0, -3]]
TRA = "3 5\n0 1 0.5 go\n0 1 2 skip\n1 1 5\n1 2 1/4\n2 0 3\n"
STA = "(x,b)\n0:(-1,false)\n1:(4,true)\n2:(2,false)\n"
LAB = '0="init" 1="deadlock" 2="top"\n1: 0 2\n2: 2\n'
SREW = '# Reward structure "r"\n# State rewards\n3 1\n1 2\n'
TREW = '# Reward structure "r"\n# Transition rewards\n3 3\n0 1 4\n0 1 1\n1 1 7\n'
DRN = """// A comment
@type: CTMC
@value_type: rational
@parameters

@placeholders
$0 : 1/4
@reward_models
r
@nr_states
3
@nr_choices
3
@model
state 0 !5/2 [0]
//[x=-1 & !b]
\taction 0 [1.6]
\t\t1 : 2.5
state 1 !5.25 [2] init "top"
\taction __NOLABEL__ [20/3]
\t\t1 : 5
\t\t2 : $0
state 2 !3 [0] top
\taction 0 [0]
\t\t0 : 3
"""


def assert_whole_chain(space):
    assert to_scipy(space).toarray().tolist() == GENERATOR
    assert space.initial == 1
    assert space.where(Label("top")).indices().tolist() == [1, 2]
    assert space.scope.rewards == ("r",)
    assert space.state_reward(0).to_numpy().tolist() == [0, 2, 0]
    assert space.transition_reward(0).to_numpy() == pytest.approx([4, 35, 0])


def test_companions_are_found_in_any_case_and_packed(read):
    beside = {"m.STA": STA, "m.lab.gz": gzip.compress(LAB.encode()), "m.srew": SREW}
    space = read("m.tra", TRA, {**beside, "m.trew": TREW.replace('e "r"', 'e: "r"')})
    assert_whole_chain(space)
    assert space.values(np.arange(3)).tolist() == [[-1, 0, 0], [4, 1, 1], [2, 0, 2]]
    assert [each.boolean for each in space.scope.variables] == [False, True, False]


def test_a_combined_file_holds_the_same(read):
    parts = ["# Transitions (CTMC)\n" + TRA, "# States\n" + STA, "# Labels\n" + LAB, SREW, TREW]
    assert_whole_chain(read("m.pexp", "\n".join(parts)))
    with pytest.raises(InputError, match=":17: the header has no label 9"):
        read("m.pexp", "\n".join(parts).replace("1: 0 2", "1: 9"))


def test_the_direct_encoding_holds_the_same(read):
    assert_whole_chain(read("m.drn", DRN))


def test_the_row_form_gives_the_same_rates(read):
    space = read("m.tra", "3 3\n0 2.5:1\n1 .25:2\n2 3:0\n")
    assert to_scipy(space).toarray().tolist() == GENERATOR


def test_numbered_rewards_belong_to_the_nearest_chain(read):
    beside = {"m1.srew": SREW, "m2.srew": "3 0\n", "m2.trew": "3 1\n2 0 2\n"}
    space = read("m.tra", TRA, {**beside, "m3.srew": "9 0\n", "m3.tra": "9 0\n"})
    assert space.scope.rewards == ("r", None)
    assert space.transition_reward(1).to_numpy().tolist() == [0, 0, 6]


# As PRISM exports by rows: the transition rewards have no header, and so no name.
BY_ROWS = {
    "m1.srew": '# Reward structure "a"\n# State rewards\n3 1\n0 1\n',
    "m1.trew": "3 1\n0 2:1\n1\n2\n",
    "m2.srew": "# Reward structure\n# State rewards\n3 1\n1 1\n",
    "m2.trew": "3 1\n0\n1 8:2\n2\n",
    "m3.srew": '# Reward structure "c"\n# State rewards\n3 1\n2 1\n',
    "m3.trew": "3 1\n0\n1\n2 5:0\n",
}


@pytest.mark.parametrize(
    ("name", "given", "names"),
    [("m.tra", (), ("a", None, "c")), ("other.tra", BY_ROWS, ("a", "m2", "c"))],
)
def test_halves_without_a_name_pair_by_their_files(read, name, given, names):
    space = read(name, "3 4\n0 .5:1 2:1\n1 .25:2\n2 3:0\n", BY_ROWS, rewards=given)

    assert space.scope.rewards == names
    for k, earned in enumerate(np.diag([2.5 * 2, 0.25 * 8, 3 * 5]).tolist()):
        assert space.state_reward(k).to_numpy().tolist() == np.eye(3)[k].tolist()
        assert space.transition_reward(k).to_numpy().tolist() == earned


def test_halves_of_different_numbers_stay_apart(read):
    space = read("m.tra", TRA, {"m1.trew": "3 1\n2 0 2\n", "m2.srew": SREW})

    assert space.scope.rewards == (None, "r")
    assert [space.transition_reward(k).to_numpy()[2] for k in (0, 1)] == [6, 0]


@pytest.mark.parametrize("before", ["!3", "!3 [0]", "[0]", ""])
@pytest.mark.parametrize("label", ["!(top)", "!top", '"!(x = 1)"', "!(!(top))"])
def test_a_negated_label_is_a_label_of_its_own(read, before, label):
    space = read("m.drn", DRN.replace("!3 [0] top", f"{before} {label} last"))

    members = {name: each.tolist() for name, each in space.legend.labels.items()}
    assert members == {"init": [1], "top": [1], label.strip('"'): [2], "last": [2]}


def by_prism(transitions):
    header = "// Exported by prism\n@type: CTMC\n@reward_models\nsecond first\n@nr_states\n2\n"
    return f"{header}@model\nstate 0 [2, 1] init\naction 0 [7, 0]\n{transitions}state 1 [0, 0]\n"


def test_prisms_direct_encoding_warns_once_a_transition_reward_is_asked_for(read, caplog):
    space = read("m.drn", by_prism("0 : 1\n1 : 3\n"))
    assert space.scope.rewards == ("first", "second")
    assert space.state_reward(0).to_numpy().tolist() == [1, 0]
    assert not caplog.text

    for k in (0, 0, 1):
        space.transition_reward(k)

    first, second = caplog.messages
    assert 'If "first" has transition rewards' in first
    assert 'Values of "second" are wrong unless' in second


def test_nothing_is_dropped_from_single_transitions_or_by_storm(read, caplog):
    assert read("m.drn", by_prism("1 : 3\n")).transition_reward(1).to_numpy().tolist() == [21, 0]
    read("m.drn", DRN).transition_reward(0)
    assert not caplog.text


@pytest.mark.parametrize(("header", "warned"), [("", True), ("# Transitions (CTMC)\n", False)])
def test_probabilities_are_warned_of_unless_the_type_is_stated(read, caplog, header, warned):
    read("m.tra", header + "3 4\n0 0 0.9\n0 1 0.1\n1 0 0.5\n1 2 0.5\n")
    assert ("discrete-time" in caplog.text) == warned


@pytest.mark.parametrize(
    "transitions", ["3 3\n0 1 0.5 go\n0 2 1 go\n0 1 2 skip\n", "3 2\n0 1 0.5\n0 1 2\n"]
)
def test_a_mean_reward_applies_to_all_transitions_of_a_pair(read, transitions):
    space = read("m.tra", transitions, {"m.trew": "3 1\n0 1 4\n"})
    assert space.transition_reward(0).to_numpy().tolist() == [10, 0, 0]


def test_a_reward_that_fits_two_actions_is_refused_when_asked_for(read):
    space = read("m.tra", TRA, {"m.trew": "3 1\n0 1 4\n"})
    with pytest.raises(InputError, match=r"m.trew:2: .* several actions"):
        space.transition_reward(0)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.tra", TRA[:-6], "promises 5 transitions, but 4"),
        ("m.tra", TRA[:-3], "promises 5 transitions, but 4"),
        ("m.tra", "# Transitions (MDP)\n" + TRA, "type MDP"),
        ("m.tra", "3 3 3\n0 0 1 1\n", "choices"),
        ("m.tra", TRA.replace("2 0 3", "2 3 3"), ":6: there is no state 3"),
        ("m.tra", "2 3\n0 1:1\n1 1:0 -1:0\n", ":3: .* negative"),
        ("m.sta", STA[:-12], "promises 3 states, but 2"),
        ("m.sta", STA.replace("2:", "0:"), ":4: state 0 is listed twice"),
        ("m.srew", SREW.replace("3 1", "4 1"), "for 4 states"),
        ("m.trew", "3 1\n0 2 1\n", ":2: .* does not exist"),
        ("m.drn", DRN.partition("state 2")[0], "promises 3 states, but 2"),
        ("m.drn", DRN.partition("\t\t0 : 3")[0], ":23: .* exit rate 3, .* truncated"),
        ("m.drn", DRN.replace("[0] top", '[0] !"top"'), ":23: expected labels"),
        ("m.drn", DRN.replace("!3 [0]", "[0] !3"), ":23: expected labels"),
        ("m.drn", DRN.replace("CTMC", "MDP"), "'MDP'"),
        ("m.drn", DRN.replace("@parameters\n", "@parameters\np"), "parameters 'p'"),
        ("m.drn", DRN.replace("2.5", "fast"), ":18: 'fast'"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_bad_file_is_named_with_its_cause(read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(name, content) if name in ("m.tra", "m.drn") else read("m.tra", TRA, {name: content})
