"""Tables give the same chain however they were saved, or else a message with the cause."""

import gzip

import numpy as np
import pytest

from wavefront.errors import InputError
from wavefront.explicit.rearranged import to_scipy
from wavefront.formats.read import is_chain_file
from wavefront.language.prism.properties import read_property

PUMP = [[-0.002, 0.002, 0], [0.5, -0.75, 0.25], [0.1, 0, -0.1]]
EDGES = "up,worn,0.002\nworn,up,0.5\nworn,down,0.25\ndown,up,0.1\n"
HEADER = "from,to,rate\n"
SQUARE = "up,-0.002,0.002,0\nworn,0.5,-0.75,0.25\ndown,0.1,0,-0.1\n"
BARE = "-0.002,0.002,0\n0.5,-0.75,0.25\n0.1,0,-0.1\n"


def european(text):
    return text.replace(",", ";").replace(".", ",")


def dense(space):
    return to_scipy(space).toarray().tolist()


@pytest.mark.parametrize(
    "content",
    [
        HEADER + EDGES,
        EDGES,
        EDGES.rstrip(),
        "Pump, per hour\n\n" + EDGES,
        "Pump;2024\n,,\nFROM,To,Rate (1/h)\n\n" + EDGES + ",,\n",
        "# from,to,rate\n" + EDGES + "# the end\n",
        "alpha,beta,gamma\n" + EDGES,
        "sep=;\n" + european(HEADER + EDGES),
        european(EDGES),
        (HEADER + EDGES).replace(",", "\t"),
        (HEADER + EDGES).replace(",", "  "),
        (HEADER + EDGES).replace(",", " ,\t"),
        (HEADER + EDGES).replace("\n", ",,\r"),
        ",," + (HEADER + EDGES).replace("\n", "\n,,"),
        '"' + european(HEADER + EDGES).replace(";", '","').replace("\n", '"\n"')[:-1],
        'Rate,note,ToState,from_state\n.002,"a,\nb",worn,up\n1/2,,up,worn\n25e-2,,down,worn\n.1,,up,down',
        ",from,to,rate\n0,up,worn,0.002\n1,worn,up,0.5\n2,worn,down,0.25\n3,down,up,0.1\n",
        '"from" "to" "rate"\n"1" up worn .002\n"2" worn up .5\n"3" worn down .25\n"4" down up .1',
        "|" + (HEADER + "---,:--,--:\n" + EDGES).replace(",", " | ").replace("\n", "|\n|"),
        EDGES.replace("0.5", "0.25\nworn,up,0.25\nup,up,7"),
        ("Pumpe f\xfcr \u20ac\r\n" + HEADER + EDGES).encode("cp1252"),
        (HEADER + EDGES).encode("utf-16"),
        (HEADER + EDGES).encode("utf-8-sig"),
        gzip.compress((HEADER + EDGES).encode("utf-16"), mtime=0),
        ",up,worn,down\n" + SQUARE,
        "Pump\nfrom/to,up,worn,down\n" + SQUARE,
        "up,worn,down\n" + SQUARE,
        "up,worn,down\n" + BARE,
        "Rates, 2024\n" + EDGES,
        "Pump,edition,2024\n,up,worn,down\n" + SQUARE,
        '"","V1","V2","V3"\n' + SQUARE,
        ",UP,WORN,DOWN\n" + SQUARE,
        "down,worn,up,\n0,0.002,-0.002,up\n0.25,-0.75,0.5,worn\n-0.1,0,0.1,down\n",
        SQUARE,
        european(",up,worn,down\n" + SQUARE),
        ",down,up,worn\nup,,-,0.002\nworn,0.25,0.5,-\ndown,-,0.1,\n",
    ],
    ids=lambda content: repr(content[:24]),
)
def test_every_spelling_gives_the_same_named_chain(read, content):
    space = read("PUMP.CSV", content)
    assert dense(space) == PUMP
    assert (list(space.legend.names), space.initial) == (["up", "worn", "down"], 0)


@pytest.mark.parametrize(
    ("content", "numbers"),
    [
        (BARE, [0, 1, 2]),
        ("0,0.002,0\n0.5,0,0.25\n0.1,0,0\n", [0, 1, 2]),
        ("0,1,2\n" + BARE, [0, 1, 2]),
        (",1,2,3\n1,-0.002,0.002,0\n2,0.5,-0.75,0.25\n3,0.1,0,-0.1\n", [1, 2, 3]),
        ("3E+00,7,0.002\n7,3,0.5\n7,10,0.25\n10,3,0.1\n", [3, 7, 10]),
        ("0.0e+00 1.0e+00 2e-3\n1.0 0.0 0.5\n1 2 0.25\n2 0 0.1\n", [0, 1, 2]),
    ],
)
def test_numbered_states_keep_their_numbers(read, content, numbers):
    space = read("pump.txt", content)
    assert dense(space) == PUMP
    assert space.values(np.arange(3)).ravel().tolist() == numbers


@pytest.mark.parametrize(
    "content",
    [",a,b\na,-1,1\nb,2,-2\n", "a,0,1\nb,2,0\n", "-1,1\n2,-2\n", "a,b,1\nb,a,2\n", "0,1,1\n1,0,2"],
)
def test_two_states_are_told_from_two_edges(read, content):
    assert dense(read("two.csv", content)) == [[-1, 1], [2, -2]]


def test_a_no_break_space_in_a_name_is_a_space(read):
    space = read("pump.csv", "all\u00a0up,down,1\ndown,all up,2\n")

    assert list(space.legend.names) == ["all up", "down"]


def test_the_initial_state_is_chosen_then_labelled_then_first(read):
    assert read("a.csv", "5,2,1\n2,5,1\n").initial == 1
    assert read("a.csv", "a,init,1\ninit,b,1\n").initial == 1
    assert read("a.csv", "a,init,1\ninit,b,1\n", initial="b").initial == 2
    with pytest.raises(InputError, match="state 3 does not exist"):
        read("a.csv", "5,2,1\n2,5,1\n", initial="3")


@pytest.mark.parametrize(
    ("first", "second", "rates"),
    [
        ("1,250", "0,5", [1.25, 0.5]),
        ("1.250", "0.5", [1.25, 0.5]),
        ("1.250", "2.000,5", [1250, 2000.5]),
        ("1,250", "2,000.5", [1250, 2000.5]),
        ("1 250,5", "1,5E-3", [1250.5, 0.0015]),
    ],
)
def test_other_cells_decide_the_decimal_mark(read, first, second, rates):
    matrix = dense(read("a.csv", f"a;b;{first}\nb;a;{second}\n"))
    assert [matrix[0][1], matrix[1][0]] == rates


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + "a,b,1\nb,a,fast\n", ":3: the rate 'fast'"),
        ("a,b,fast\nb,a,1\n", ":1: the rate 'fast'"),
        ("a,b\nb,a,1\n", ":1: the rate ''"),
        ("a,0.5\nb,a,1\n", ":1: the rate ''"),
        (HEADER + "a,b,1\nb,a,nan\n", ":3: the rate 'nan'"),
        (HEADER + "a,b,1e-400\n", ":2: .* beyond the range"),
        (HEADER + "a,b,1\n\nb,a,-2\n", ":4: .* row b, column a is negative"),
        (HEADER + "a,b,0,5\n", ":2: .* decimal comma"),
        (HEADER + "a,,1\n", ":2: .* missing"),
        (HEADER + 'a,b,1\n"b,a,2\nb,c,1\n', ":3: a quotation mark"),
        (HEADER + "a,b,1\n#b,a,2\n", ":3: .* a name or start a comment"),
        ("a,b,1\n" + HEADER + "b,a,2\n", ":1: .* above the header"),
        ("from,to,probability\na,b,1\nb,a,1\n", "does not seem to hold rates"),
        ("a;b;1,250\nb;a;2\n", ":1: .* '1,250' is ambiguous"),
        ("a;b;1.250\nb;a;0,5\n", ":1: .* '1.250' is ambiguous"),
        ("01,1,1\n1,01,2\n", "one state or two"),
        ("0,1,2\n3,0,1\n1,2,0\n", "square table or a list of edges"),
        (",up,worn,down\n" + SQUARE.rsplit("down", 1)[0], "3 rows, but 2"),
        (",up,worn,down\n" + SQUARE[:-6], ":4: expected 3 entries, but 2"),
        (",up,worn,down\n" + SQUARE.replace("0.25", "?"), r":3: the rate '\?'"),
        (",up,worn,down\n" + SQUARE.replace("worn", "old"), ":3: the row 'old'"),
        (EDGES.replace("worn,up", "Worn.,up"), ":2: .* one state or two"),
        ("1,2,1\n2,3,1\n3,NaN,1\n", ":3: 'NaN' is not a state's number"),
        ("0.5,0.5,0\n0.1,0.2,0.7\n0.3,0.3,0.4\n", "discrete-time"),
        ("-2,2,0\n1,-3,2\n", "3 rows, but 2"),
        ("1,2,1\n2,1,fast\n", ":2: the rate 'fast'"),
        (HEADER, "no edges"),
        ("\n", "empty"),
    ],
)
def test_a_bad_table_is_named_with_line_and_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read("bad.csv", content)


def test_what_is_not_used_is_reported(read, caplog):
    read("a.csv", "from,to,rate,cost\na,b,1,5\nb,A,1,5\nA,a,1,5\n")
    assert "'cost'" in caplog.text
    assert "'a' and 'A'" in caplog.text


def test_a_long_numbered_list_is_read_like_a_short_one(read):
    random = np.random.default_rng(0)
    source, target = random.integers(50, size=(2, 9000))
    rate, expected = random.integers(1, 99, 9000) / 8, np.zeros((50, 50))
    np.add.at(expected, (source, target), rate * (source != target))
    rows = zip(source, target, rate, strict=True)
    text = "to;rate;from\n" + "".join(f"{3 * j};{r};{3 * i}\n" for i, j, r in rows)
    for content in (text, text.replace(".", ",")):
        space = read("long.csv", content)
        assert dense(space) == (expected - np.diag(expected.sum(axis=1))).tolist()
        assert space.values(np.array([space.initial])) == 3 * source[0]
    with pytest.raises(InputError, match=r":9002: .* negative"):
        read("long.csv", text + "0;-1;3\n")


@pytest.mark.parametrize(
    ("name", "content", "reward"),
    [
        ("row.csv", "0,1,5.5\n", "row"),
        ("cost.csv", "down,5.5\nworn,1\n", "cost"),
        ("cost.csv", "Costs\nPrice;State\n5,5;down\n1;worn\n", "Price"),
        ("cost.csv", "state,price,note\n-,$\ndown,5.5,dear\nworn,1\n", "price"),
        ("cost.txt", "0\n1\n5.5\n", "cost"),
        ("cost.csv", "price\n0\n1\n5.5\n", "price"),
        ("cost.srew", "3 2\n1 1\n2 5.5\n", "cost"),
        ("cost.mtx", "%%MatrixMarket matrix array real general\n3 1\n0\n1\n5.5\n", "cost"),
    ],
)
def test_state_rewards_come_from_a_second_file(read, name, content, reward):
    space = read("pump.csv", EDGES, {name: content}, rewards=[name])
    assert space.scope.rewards == (reward,)
    assert space.state_reward(0).to_numpy().tolist() == [0, 1, 5.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("up,1\ngone,2\n", ":2: the state 'gone' is not in"),
        ("up,1\nup,2\n", ":2: .* twice"),
        ("from,to,cost\nup,worn,2\n", ":1: these are rewards of transitions"),
        ("up,much\ndown,2\n", ":1: the reward 'much'"),
        ("state,cost\nup,\ndown,2\n", ":2: the reward is missing"),
        ("1\n2\n", "3 states, but 2"),
    ],
)
def test_bad_rewards_are_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read("pump.csv", EDGES, {"r.csv": content}, rewards=["r.csv"])


def test_a_text_file_is_a_chain_unless_it_has_modules(tmp_path):
    (tmp_path / "a.txt").write_text(EDGES)
    (tmp_path / "b.txt").write_text("ctmc module m x: bool; endmodule", "utf-16")
    names = ("a.txt", "b.txt", "c.MTX.gz", "d.sm")
    assert [is_chain_file(tmp_path / name) for name in names] == [True, False, True, False]


@pytest.mark.parametrize(
    ("names", "page"),
    [
        ("läuft,Störung", "cp1252"),
        ("créée,arrêt à l\u2019œuvre", "cp1252"),
        ("Suñé,très smørrebrød ações", "cp1252"),
        ("nº 3,Tšekki 2ª", "cp1252"),
        ("25°C,10 µs più", "cp1252"),
        ("działa,awaria główna", "cp1250"),
        ("běží,porucha čerpadla", "cp1250"),
        ("működő,hibás", "cp1250"),
        ("çalışıyor,arızalı", "cp1254"),  # noqa: RUF001
        ("работа,Отказ", "cp1251"),
        ("λειτουργία,βλάβη", "cp1253"),
        ("稼働,ポンプ故障", "cp932"),
        ("正常,故障", "gbk"),
        ("정상,고장", "cp949"),
        ("正常,故障", "cp950"),
        ("läuft,Störung", "cp850"),
        ("läuft,Störung", "mac_roman"),
    ],
)
def test_code_page_is_judged_by_the_spelling(read, names, page):
    end = "\r" if page == "mac_roman" else "\r\n"

    space = read("chain.csv", f"from,to,rate{end}{names},1{end}".encode(page))

    assert list(space.legend.names) == names.split(",")


@pytest.mark.parametrize(("name", "page"), [("čeká", "cp1250"), ("תקלה", "cp1255")])
def test_name_is_found_though_its_code_page_was_misjudged(read, name, page):
    beside = {"cost.csv": f"{name},5\n"}
    content = f"up,{name},1\n{name},up,3\n".encode(page)

    space = read("chain.csv", content, beside, initial=name, rewards=beside)

    (asked,) = read_property(f'S=? [ "{name}" ]', space.scope).queries
    assert space.positions(np.array([space.initial])) == [1]
    assert asked.condition.name == space.legend.names[1]
    assert list(space.legend.rewards[0].state) == [0, 5]


def test_rows_that_a_spreadsheet_kept_in_one_cell_are_named(read):
    with pytest.raises(InputError, match=r":1: each row is a single cell"):
        read("pump.csv", '"from,to,rate"\n"up,down,1"\n')


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("up,down,1\ndwon,up,2\n", ":2: 'dwon' occurs only here"),
        ("to\\from,up,down\nup,0,2\ndown,1,0\n", ":1: the corner says"),
    ],
)
def test_a_table_that_is_valid_but_hardly_meant_is_warned_of(read, caplog, content, warning):
    read("pump.csv", content)
    assert warning in caplog.text
