"""Text in a legacy code page. The bytes do not say which, so it is judged by the spelling."""

# ruff: noqa: RUF001

from __future__ import annotations

import re
from collections.abc import Container
from contextlib import suppress

_SAMPLE = 1 << 14  # bytes, from the first that is not ASCII
_WESTERN = "àáâãäåæçèéêëìíîïñòóôõöøùúûüœßšžºª"
_SIGNS = "\xa0‘’“”„«»–—…•·€£¥°±×÷²µ§©®™½¿¡"
_CYRILLIC = "а-яёєіїґўђјљњћџ"
_GREEK = "α-ωάέήίόύώϊϋ"
# Each page with the letters of a language, and spellings that the language does not have.
_LANGUAGES = (
    ("cp1252", _WESTERN, r"[À-ÿ]{3}|[ìòù]\w|õ(?!e)|[ºª]\w"),
    ("cp1250", "ąćęłńóśźż", ""),
    ("cp1250", "áäčďéěíĺľňóôŕřšťúůýžćđ", ""),
    ("cp1250", "áéíóöőúüű", ""),
    ("cp1250", "ăâîşţ", ""),
    ("cp1254", "âçğıİîöşûü", ""),
    ("cp1257", "āąčēėęģīįķļņšūųžäõöü", ""),
    ("cp1251", _CYRILLIC, f"[a-zA-Z][{_CYRILLIC}]|[{_CYRILLIC}][a-zA-Z]"),
    ("cp1253", _GREEK, rf"[a-zA-Z][{_GREEK}]|[{_GREEK}][a-zA-Z]|ς\w"),
    ("cp850", _WESTERN, r"[À-ÿ]{3}"),  # Excel's "CSV (MS-DOS)"
    ("mac_roman", _WESTERN, r"[À-ÿ]{3}"),  # and its "CSV (Macintosh)"
)
# Pages of two bytes a character, with the first bytes of the characters in everyday use.
_ASIAN = (
    ("cp932", rb"[\x81-\x83\x88-\x98]."),
    ("cp949", rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]"),
    ("gbk", rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]"),
    ("cp950", rb"[\xa1\xa4-\xc6]."),
)
_PAGES = (*dict.fromkeys(each[0] for each in (*_LANGUAGES, *_ASIAN)), "cp874", "cp1255", "cp1256")
# From an escaped byte to its character. As on Windows, the five unassigned ones stay distinct.
_ESCAPED = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def decode_legacy(data: bytes) -> str:
    """Decode as Windows-1252, unless another page makes far better words."""
    first = re.search(rb"[\x80-\xff]", data)
    start = max(first.start() - 1, 0) if first else 0
    sample = data[start : start + _SAMPLE]
    # Excel ends lines with a lone carriage return only for the Macintosh.
    old_mac = b"\r" in data and b"\n" not in data
    found = [
        (_oddities(_decoded(sample, page), letters, unlike), page)
        for page, letters, unlike in _LANGUAGES
        if not (old_mac and page == "cp850")
    ]
    found += [(_rare_pairs(sample, everyday), page) for page, everyday in _ASIAN]
    fewest, page = min(found, key=lambda each: each[0])
    if 3 * fewest < found[0][0]:
        with suppress(UnicodeDecodeError):
            return data.decode(page)
    return _decoded(data, "cp1252")


def as_spelled(name: str, known: Container[object]) -> str:
    """Return the known name with the bytes of this one, whose file's page was misjudged, if any."""
    if name.isascii() or name in known:
        return name
    for written in _PAGES:
        with suppress(UnicodeEncodeError):
            data = name.encode(written)
            for read in _PAGES:
                if (other := _decoded(data, read)) in known:
                    return other
    return name


def _decoded(data: bytes, page: str) -> str:
    if page != "cp1252":
        return data.decode(page, "replace")
    # Byte by byte, since a file edited in two places may hold UTF-8 too.
    return data.decode("utf-8", "surrogateescape").translate(_ESCAPED)


def _oddities(text: str, letters: str, unlike: str) -> int:
    """Count foreign letters, and capitals and signs inside words."""
    capitals = re.sub("[A-Z\u0300-\u036f]", "", letters.upper())
    odd = [
        f"[^\0-\x7f{letters}{capitals}{_SIGNS}]",
        f"(?<=[a-z{letters}])[{capitals}]",
        r"(?<=[^\W\d])[“”„«»…•£¥±÷§©®™½¿¡](?=[^\W\d])",
    ]
    return len(re.findall("|".join(filter(None, [*odd, unlike])), text))


def _rare_pairs(data: bytes, everyday: bytes) -> int:
    """Count rare characters, and those that follow a Latin letter in a word."""
    pairs = re.finditer(rb"([a-z]?)([\x80-\xff][\x40-\xfe]?)", data)
    return sum(bool(each[1]) or not re.match(everyday, each[2]) for each in pairs)
