"""Files as people save them."""

import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from wavefront.errors import InputError, TooLargeError
from wavefront.language.prism.load import load_model
from wavefront.util.text import decode, read_text

TEXT = "// Coût en €\nctmc\nmodule m\n  état : [0..1];\nendmodule\n"
ENCODINGS = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_unicode_with_any_mark_and_line_end(encoding, mark, ending):
    assert decode((mark + TEXT.replace("\n", ending)).encode(encoding), "f") == TEXT


def test_a_windows_code_page_alone_or_mixed_with_utf_8():
    assert decode(TEXT.encode("cp1252") + b"\x1a", "f") == TEXT
    assert decode("é,".encode() + "é".encode("cp1252"), "f") == "é,é"


def test_an_accent_is_the_same_composed_or_not():
    assert decode("e\u0301tat".encode(), "f") == "état"


@pytest.mark.parametrize(
    ("comment", "encoding"), [("модель…", "cp1251"), ("zażółć", "cp1250"), ("故障率", "cp932")]
)
def test_comments_in_other_code_pages_do_no_harm(comment, encoding):
    text = decode(f"// {comment} x\nctmc module m x : [0..1]; endmodule".encode(encoding), "f")
    assert load_model(text, "f").initial == (0,)


def test_a_name_in_an_unknown_code_page_asks_for_utf_8():
    with pytest.raises(InputError, match="save the file as UTF-8"):
        load_model(decode(b"ctmc const a\xa6 = 1;", "f"), "f")


def test_gzip_is_recognised_by_its_content(tmp_path):
    (tmp_path / "model.SM").write_bytes(gzip.compress(TEXT.encode("utf-16")))
    assert read_text(tmp_path / "model.SM") == TEXT


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (gzip.compress(TEXT.encode())[:-10], "truncated"),
        (TEXT.encode("utf-16")[:-1], "damaged UTF-16"),
        (b"PK\x03\x04 and so on", "office document"),
        (b"\x7fELF\x02\x01\x01\0\0", "not plain text"),
    ],
    ids=["gzip", "utf-16", "zip", "binary"],
)
def test_what_is_not_text_is_named(tmp_path, data, cause):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(InputError, match=f"f: .*{cause}"):
        read_text(tmp_path / "f")


@pytest.mark.parametrize("name", ["missing", ""])
def test_a_missing_file_or_a_folder_is_an_input_error(tmp_path, name):
    with pytest.raises(InputError, match="cannot read"):
        read_text(tmp_path / name)


def test_the_limit_applies_to_the_unpacked_size(tmp_path):
    (tmp_path / "f.gz").write_bytes(gzip.compress(b" " * 100_000))
    with pytest.raises(TooLargeError, match="1,000 bytes"):
        read_text(tmp_path / "f.gz", limit=1000)


@given(st.binary())
def test_any_bytes_give_clean_text_or_an_input_error(data):
    try:
        text = decode(data, "f")
    except InputError:
        return
    assert not {"\r", "\0", "\ufeff"} & set(text.encode().decode())
