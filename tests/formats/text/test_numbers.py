"""The compiled reader and printer agree with Python's own conversions, to the bit."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from wavefront.errors import InputError, WavefrontError
from wavefront.explicit.rearranged import to_scipy
from wavefront.formats.text import lines, records
from wavefront.formats.text.decimals import real
from wavefront.formats.text.lines import Lines
from wavefront.formats.text.printing import Column, printed, scientific, scientific_size
from wavefront.formats.text.records import Records

BITS = np.random.default_rng(0).integers(0x7FF << 52, size=20_000).view(float)
EDGES = [0, 1, 0.1, 1e22, 1e23, 5e-324, 2.0**-25, 1 - 2.0**-53, 1e-5, 1.7976931348623157e308]
DOUBLES = np.concatenate([BITS, -BITS[:99], EDGES, 10.0 ** np.arange(-320, 300)])

SAMPLES = {
    "a.mtx": "%%MatrixMarket matrix coordinate real general\n3 3 3\n1 2 0.5\n2 3 1e-3\n3 1 12\n",
    "a.tra": "# Transitions (CTMC)\n3 3\n0 1 0.5 go\n1 2 1e-3\n2 0 12\n",
    "a.drn": "@type: CTMC\n@nr_states\n2\n@model\nstate 0 [1] init\n1 : 0.5\nstate 1 !2\n0 : 2\n",
    "a.csv": "from,to,rate\n1,2,0.5\n2,3,1e-3\n3,1,12\n",
    "b.csv": ";a;b\na;-0,5;0,5\nb;2;-2\n",
}


@pytest.mark.parametrize("spelling", ["%r", "%.3g", "%.16e", "%.18E", "%.25g", "%.12f"])
def test_compiled_reading_rounds_as_python_does(spelling):
    words = [spelling % x for x in DOUBLES[np.abs(DOUBLES) < 1e308].tolist()]
    words += ["9007199254740993", "9007199254740993.00000000000000001", "1.", ".5", "-0"]
    data, slow = "".join(word + "\n" for word in words).encode(), []
    reader = Records(Lines("numbers", data, len(data)), "r", "numbers", len(words))
    reader.read(lambda line: slow.append(line) or [(real(line),)])
    assert reader.reals.tolist() == [float(word) for word in words]
    assert len(slow) < len(words) / 5


def test_printing_gives_seventeen_right_digits():
    numbers = np.arange(len(DOUBLES)) ** 3 - 1000
    text = printed([Column(numbers, ","), *scientific(DOUBLES, "\n")]).text.tobytes().decode()
    assert text.split() == [f"{n},{x:.16e}" for n, x in zip(numbers, DOUBLES, strict=True)]
    assert scientific_size(DOUBLES) == sum(len(f"{x:.16e}") for x in DOUBLES)


@pytest.mark.parametrize("text", ["", ".", "1e", "1_0", "nan", "inf", "0x10", "1/0", "\u0661"])
def test_what_is_not_a_plain_number_is_refused(text):
    with pytest.raises(InputError, match="not a number"):
        real(text)


@settings(
    max_examples=150, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(
    st.sampled_from(sorted(SAMPLES)),
    st.lists(
        st.tuples(
            st.integers(0, 45), st.integers(0, 2), st.text('019.e-+ \t\n,;:"#%/a', max_size=2)
        ),
        max_size=3,
    ),
)
def test_a_damaged_file_is_refused_or_read_alike_by_both_paths(read, monkeypatch, name, edits):
    text = SAMPLES[name]
    for back, length, new in edits:
        at = max(0, len(text) - back)
        text = text[:at] + new + text[at + length :]

    def outcome(compiled_from):
        monkeypatch.setattr(records, "COMPILED_FROM", compiled_from)
        try:
            return to_scipy(read(name, text)).toarray().tolist()
        except WavefrontError as error:
            return str(error)

    assert outcome(0) == outcome(10**9)


@pytest.mark.parametrize("odd_line", [0, 4321, 8999, None])
def test_a_large_file_is_mapped_and_read_in_pieces(read, monkeypatch, odd_line):
    monkeypatch.setattr(records, "_PIECE", 5000)
    monkeypatch.setattr(lines, "_LARGE", 1)
    rows = [f"{k} {k + 1} {k + 1}.5\n" for k in range(9000)]
    if odd_line is not None:
        rows[odd_line] += "# a comment\n"
    text = "9001 9000\n" + "".join(rows)
    assert (to_scipy(read("a.tra", text)).diagonal(1) == np.arange(9000) + 1.5).all()
    with pytest.raises(InputError, match=f":{7002 + (odd_line in (0, 4321))}: .* negative"):
        read("b.tra", text.replace(" 7001.5", " -1"))
