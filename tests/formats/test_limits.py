"""Input just past a stated limit is refused with that limit, and input at it is read."""

import gzip

import pytest

from wavefront.errors import InputError, TooLargeError
from wavefront.formats import read as reading
from wavefront.util import text

EDGES = "from,to,rate\nup,down,2\ndown,up,3\n"
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("make", "most", "message"),
    [
        (lambda n: f"{EDGES}up,{'x' * n},1\n", 131_072, ":4: a cell .* 131,072 characters"),
        (lambda n: EDGES + "up,down,1".rjust(n) + "\n", 2**20, ":4: a row .* 1,048,576"),
        (lambda n: "# note\n" * n + EDGES, 200, ":201: .* limit of 200"),
        (lambda n: "Note\n" * n + ";a;b\na;0;2\nb;3;0\n", 200, ":201: .* limit of 200"),
        (lambda n: f"1,2,1\n2,{n},3\n", 2**31 - 1, ":2: .* 32 bits"),
        (lambda n: "1,2,1\n" * 12_000 + f"2,{n},3\n", 2**31 - 1, ":12001: .* 32 bits"),
    ],
    ids=["cell", "row", "comments", "titles", "number", "number in a long list"],
)
def test_a_table_is_read_up_to_each_limit(read, make, most, message):
    assert read("a.csv", make(most)).transitions == 2 + (most == 131_072)
    with pytest.raises(TooLargeError, match=message):
        read("a.csv", make(most + 1))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mtx", BANNER + f"{2**31 - 1} {2**31 - 1} 1\n", "limit of 2,147,483,646"),
        ("a.tra.gz", gzip.compress(b"2147483647 9\n" + b"0 1 1\n" * 10**5)[:-9], "2,147,483,646"),
        ("a.tra", f"2 {2**36 + 1}\n", "limit of 68,719,476,736"),
        ("a.tra", f"2 1\n0 {2**31} 1\n", ":2: .* 32 bits"),
        ("a.csv", "# note\n" * 900 + EDGES, "limit of 200 rows"),
        ("a.csv", EDGES + '"' + "up,down,1\n" * 20_000, ":4: a quotation mark is never closed"),
        ("a.csv", f"{EDGES}up,down,{'1' * 4001}/{'3' * 4001}\n", ":4: .* 4,000 digits"),
        ("a.npy", b"\x93NUMPY\x01\x00\x11\x27" + b" " * 10_001, "limit of 10,000 bytes"),
    ],
    ids=lambda value: value[-12:] if isinstance(value, str) else "bytes",
)
def test_a_refusal_names_its_limit(read, name, content, message):
    with pytest.raises((InputError, TooLargeError), match=message):
        read(name, content)


def test_long_codes_throughout_are_names(read, caplog):
    space = read("a.csv", "20000000000,30000000000,2\n30000000000,20000000000,3\n")
    assert list(space.legend.names) == ["20000000000", "30000000000"]
    assert "32 bits" in caplog.text


@pytest.mark.parametrize(("name", "parts"), [("a.csv.gz", 12), ("a.mtx.gz", 3)])
def test_a_packed_file_is_refused_before_it_is_all_unpacked(read, monkeypatch, name, parts):
    monkeypatch.setattr(text, "_CHUNK", 2**16)
    monkeypatch.setattr(text, "_TRIAL_BYTES", 2**19)
    monkeypatch.setattr("wavefront.formats.text.lines.available_memory", lambda: parts * 3_000_000)
    lines = "".join(f"{k} {k * k % 99_991} 1\n" for k in range(260_000))  # 3.8 MB
    cut = gzip.compress(lines.encode(), 1)[:-9]  # so that reading it all would be another error

    with pytest.raises(TooLargeError, match=f"about 3,.* limit of 3,000,000 .* 1/{parts} of the"):
        read(name, cut)


def test_a_model_that_is_too_long_is_not_taken_for_a_table(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MOST_BYTES", 100)
    (tmp_path / "a.txt").write_text("ctmc module m x: bool; endmodule\n" + "// note\n" * 20)
    assert not reading.is_chain_file(tmp_path / "a.txt")
