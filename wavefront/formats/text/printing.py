"""Turning columns of numbers and words into lines of text, in compiled code."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from wavefront.formats.text.decimals import seventeen_digits
from wavefront.matrix.ragged import starts_of
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel

ROWS = 1 << 14  # so many, printed at a time, stay in the cache


class Words(NamedTuple):
    """A list of strings as UTF-8: word k is ``text[start[k]:start[k + 1]]``."""

    text: Ints
    start: Ints

    @staticmethod
    def of(words: Sequence[str]) -> Words:
        encoded = [word.encode(errors="replace") for word in words]
        lengths = np.fromiter(map(len, encoded), np.int64, len(encoded))
        return Words(np.frombuffer(bytearray().join(encoded), np.uint8), starts_of(lengths))


class Column(NamedTuple):
    """A column to print: whole numbers, padded with zeros to `digits`, or else `words`."""

    values: Ints
    end: str = ""  # what follows each
    words: Words | None = None
    digits: int = 1


TRUTH = Words.of(["false", "true"])
_NO_WORDS = Words.of([])


def shortest(values: Floats, end: str) -> Column:
    """Spell each value with the fewest digits that read back to it."""
    distinct, which = np.unique(values, return_inverse=True)
    return Column(which, end, Words.of([repr(v).removesuffix(".0") for v in distinct.tolist()]))


def scientific(values: Floats, end: str) -> list[Column]:
    """Spell each finite value as ``%.16e`` does."""
    digits, exponent = seventeen_digits(values)
    first, rest = np.divmod(digits, 10**16)
    leading, exponents = _scientific_words()
    return [
        Column(first + 10 * (values < 0), ".", leading),
        Column(rest, digits=16),
        Column(exponent + 324, end, exponents),
    ]


def extended(values: Floats, end: str) -> list[Column]:
    """Spell each value as `scientific` does, or as inf or -inf."""
    if (finite := np.isfinite(values)).all():
        return scientific(values, end)
    text, start = printed(scientific(np.where(finite, values, 0.0), ""))
    more = Words.of(["inf", "-inf"])
    words = Words(np.append(text, more.text), np.append(start, start[-1] + more.start[1:]))
    return [
        Column(np.where(finite, np.arange(len(values)), len(values) + (values < 0)), end, words)
    ]


@cache
def _scientific_words() -> tuple[Words, Words]:
    leading = Words.of([f"{sign}{digit}" for sign in ("", "-") for digit in range(10)])
    return leading, Words.of([f"e{exponent:+03}" for exponent in range(-324, 309)])


def scientific_size(values: Floats) -> int:
    """Return the bytes that `scientific` takes for these values, mostly without their digits."""
    usual = (values > 2e-99) & (values < 1e99)
    return 22 * int(usual.sum()) + printed_size(scientific(values[~usual], ""))


def printed(columns: Sequence[Column]) -> Words:
    """Return the text of each row."""
    start = starts_of(_lengths(columns))
    text = np.empty(start[-1], np.uint8)
    _fill(columns, start[:-1].copy(), text)
    return Words(text, start)


def printed_size(columns: Sequence[Column]) -> int:
    """Return the number of bytes that `printed` would give."""
    return int(_lengths(columns).sum())


def _lengths(columns: Sequence[Column]) -> Ints:
    cursor = np.zeros(len(columns[0].values), np.int64)
    _fill(columns, cursor, np.empty(0, np.uint8))
    return cursor


def _fill(columns: Sequence[Column], cursor: Ints, text: Ints) -> None:
    for values, end, words, digits in columns:
        ending = np.frombuffer(bytearray(end.encode()), np.uint8)
        given = zip((values, *(words or _NO_WORDS)), (np.int64, np.uint8, np.int64), strict=True)
        values, letters, start = (np.require(array, kind, ["C", "W"]) for array, kind in given)
        _print(values, letters, start, digits, ending, cursor, text)


@kernel
def _print(
    values: Ints, words: Ints, word_start: Ints, digits: int, end: Ints, cursor: Ints, text: Ints
) -> None:
    """Append a cell to each row at its cursor. With an empty `text`, only move the cursors."""
    ten = np.uint64(10)
    for row in range(len(values)):
        at, value = cursor[row], values[row]
        if len(word_start) > 1:
            first = word_start[value]
            length = word_start[value + 1] - first
            for k in range(length if len(text) else 0):
                text[np.uint64(at + k)] = words[np.uint64(first + k)]
        else:
            size, length, bound = np.uint64(abs(value)), 1, ten
            while size >= bound or length < digits:
                length, bound = length + 1, bound * ten
            length += value < 0
            if len(text):
                for k in range(length - 1, -1, -1):
                    text[np.uint64(at + k)] = np.uint64(48) + size % ten
                    size //= ten
                if value < 0:
                    text[at] = 45
        for k in range(len(end) if len(text) else 0):
            text[at + length + k] = end[k]
        cursor[row] = at + length + len(end)
