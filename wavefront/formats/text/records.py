"""Reading lines of numbers: the plain ones in compiled code, all others through the caller."""

from __future__ import annotations

import os
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import accumulate, pairwise

import numpy as np

from wavefront.errors import InputError, Place, TooLargeError
from wavefront.formats.text.decimals import (
    LEAST_POWER,
    WHOLE_NUMBERS,
    integer,
    powers_of_ten,
    product_error,
    real,
)
from wavefront.formats.text.lines import Lines
from wavefront.util.arrays import Floats, Ints
from wavefront.util.jit import kernel
from wavefront.util.messages import shown

Record = Sequence[float]  # its whole numbers, then its real one

COMPILED_FROM = 1 << 16  # bytes; less is not worth compiling for
_PIECE = 1 << 23  # bytes for a thread at a time
_THREADS = 16
_POWERS = 270  # the compiled code leaves larger exponents alone
_INT32 = range(-(2**31), 2**31)


class Records:
    """The numbers in the rest of `lines`. `noun` says what the lines are, in the plural.

    `form` describes a plain line: i is a whole number, b is true or false, and r is a real number,
    of which there is at most one. w is a word that may be missing. A space is a gap, and any other
    character stands for itself. Spaces and tabs may surround each.
    """

    def __init__(self, lines: Lines, form: str, noun: str, promised: int | None = None) -> None:
        self.source, self.count = lines.source, 0
        self._lines, self._form, self._noun, self._promised = lines, form, noun, promised
        self._width = sum(map(form.count, "ib"))
        room = min(promised or 1024, (lines.end - lines.at) // max(1, 2 * self._width)) + 2
        self._integers, self._reals = np.empty((self._width, room), np.int32), np.empty(room)
        self._runs = [0], [lines.number + 1]  # where records and lines start to go in step

    @property
    def integers(self) -> Ints:
        """A row for each whole number of the form."""
        return self._integers[:, : self.count]

    @property
    def reals(self) -> Floats:
        return self._reals[: self.count]

    def read(self, parse: Callable[[str], Iterable[Record]]) -> Records:
        """Read all. `parse` gets each other line, stripped, and must agree on the plain ones."""
        lines, promised = self._lines, self._promised
        compiled = worth_compiling(lines)
        if compiled:
            # The kernel stops at the last newline, and so never has to look for the end.
            text = np.frombuffer(lines.data, np.uint8, lines.data.rfind(b"\n", 0, lines.end) + 1)
            fixed = text, np.frombuffer(self._form.encode(), np.uint8), _power_table()
            self._read_in_threads(*fixed)
        while True:
            if compiled:
                lines.at, count = _scan(*fixed, lines.at, self._integers, self._reals, self.count)
                lines.number, self.count = lines.number + count - self.count, count
            if (line := next(lines, None)) is None:
                break
            before = self.count
            try:
                for record in parse(line) if (line := line.strip()) else ():
                    self._append(record, line)
            except InputError as error:
                if lines.at > lines.end and promised is not None and self.count + 1 < promised:
                    break  # cut off in mid-line: the counts say more
                cut = promised is not None and lines.at > lines.end and self.count < promised
                raise InputError(
                    f"{error}; {self._counts()}" if cut else str(error), lines.place
                ) from None
            if self.count != before + 1:
                self._runs[0].append(self.count)
                self._runs[1].append(lines.number + 1)
        if promised is not None and self.count != promised:
            cause = "the file is truncated: " if self.count < promised else ""
            raise InputError(cause + self._counts(), Place(self.source))
        del self._lines  # the text is larger than its numbers
        return self

    def line(self, record: int) -> int:
        """Return the number of a record's line."""
        records, lines = self._runs
        run = bisect_right(records, record) - 1
        return min([lines[run] + record - records[run], *(n - 1 for n in lines[run + 1 : run + 2])])

    def error(self, record: int, cause: str) -> InputError:
        return InputError(cause, Place(self.source, self.line(record)))

    def require_within(self, field: int, first: int, count: int, what: str = "state") -> Ints:
        """Return a field less `first`, in place. It must be one of `count` numbers from there."""
        values, last = self.integers[field], first + count - 1
        if values.min(initial=first) < first or values.max(initial=first) > last:
            k = int(((values < first) | (values > last)).argmax())
            raise self.error(k, f"there is no {what} {values[k]}; they run from {first} to {last}")
        if first:
            values -= first
        return values

    def require_distinct(self, states: Ints) -> None:
        if len(states) and np.bincount(states).max() > 1:
            state = np.bincount(states).argmax()
            second = int(np.flatnonzero(states == state)[1])
            raise self.error(second, f"state {state} is listed twice")

    def _read_in_threads(self, text: Ints, form: Ints, powers: Floats) -> None:
        """Read pieces of a long text side by side, and keep what precedes the first odd line."""
        lines = self._lines
        if len(text) - lines.at < 2 * _PIECE or self._promised is None:
            return
        ends = (
            lines.data.find(b"\n", at) + 1 for at in range(lines.at + _PIECE, len(text), _PIECE)
        )
        cuts = sorted({lines.at, *ends, len(text)})
        pieces = [text[first:end] for first, end in pairwise(cuts)]
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _THREADS)) as pool:
            counts = [0, *accumulate(pool.map(_count_lines, pieces))]
            scan = partial(
                _scan, form=form, powers=powers, start=0, integers=self._integers, reals=self._reals
            )
            jobs = [
                pool.submit(scan, piece, count=n) for piece, n in zip(pieces, counts, strict=False)
            ]
            for job, (first, end) in zip(jobs, pairwise(cuts), strict=True):
                at, count = job.result()
                lines.number += count - self.count
                lines.at, self.count = first + at, count
                if lines.at < end:
                    pool.shutdown(cancel_futures=True)
                    break

    def _counts(self) -> str:
        promise = f"the header promises {self._promised} {self._noun}"
        return f"{promise}, but {self.count} were found"

    def _append(self, record: Record, line: str) -> None:
        if self.count + 1 >= len(self._reals):
            self._integers = np.hstack([self._integers, np.empty_like(self._integers)])
            self._reals = np.hstack([self._reals, np.empty_like(self._reals)])
        for field in range(self._width):
            if record[field] not in _INT32:
                cause = f"a whole number in {shown(line)} passes {WHOLE_NUMBERS}"
                raise TooLargeError(f"{self._lines.place}: {cause}")
            self._integers[field, self.count] = record[field]
        self._reals[self.count] = record[-1]
        self.count += 1


def parser(comment: str, width: int, expected: str) -> Callable[[str], list[Record]]:
    """Return a parser of lines with so many numbers, all whole but the last, and then a comment."""

    def parse(line: str) -> list[Record]:
        if not (words := line.partition(comment)[0].split()):
            return []
        if len(words) != width:
            raise InputError(f"expected {expected}, not {shown(line)}")
        return [(*map(integer, words[:-1]), real(words[-1]))]

    return parse


def worth_compiling(lines: Lines) -> bool:
    """Tell whether the rest of the text is long enough to be read in compiled code."""
    return lines.end - lines.at >= COMPILED_FROM


@cache
def _power_table() -> Floats:
    part = slice(-_POWERS - LEAST_POWER, _POWERS + 1 - LEAST_POWER)
    high, low, shift = (column[part] for column in powers_of_ten())
    return np.array([np.ldexp(high, shift), np.ldexp(low, shift)])


def _count_lines(text: Ints) -> int:
    parts = (text[at : at + (1 << 18)] for at in range(0, len(text), 1 << 18))  # within the cache
    return sum(int(np.count_nonzero(part == 10)) for part in parts)


@kernel
def _scan(
    text: Ints, form: Ints, powers: Floats, start: int, integers: Ints, reals: Floats, count: int
) -> tuple[int, int]:
    """Read plain lines from `start` while there is room; return the next line and the count."""
    one = np.uint64(1)
    while start < len(text) and count < len(reals) - 1:
        at, field = np.uint64(start), 0
        for k in range(len(form)):
            step, before = form[k], at
            while text[at] == 32 or (text[at] == 9 and step != 9):
                at += one
            if step == 32:
                if at == before and text[at] != 10:
                    return start, count
            elif step == 105:  # i
                negative = text[at] == 45
                at += np.uint64(negative)
                first, whole = at, 0
                while 48 <= text[at] <= 57:
                    whole = whole * 10 + (text[at] - 48)
                    at += one
                length = np.int64(at - first)
                if not 0 < length < 10 or (text[first] == 48 and length > 1):
                    return start, count
                integers[field, count] = -whole if negative else whole
                field += 1
            elif step == 114:  # r
                negative = text[at] == 45
                at += np.uint64(negative)
                first, point = at, 0
                whole, exponent, tail, weight = 0, 0, 0.0, 1.0
                while 48 <= text[at] <= 57 or (text[at] == 46 and not point):
                    if text[at] == 46:
                        point = 1
                    elif whole < 10**17:
                        whole = whole * 10 + (text[at] - 48)
                        exponent -= point
                    else:
                        weight *= 0.1
                        tail += weight * (text[at] - 48)
                        exponent += 1 - point
                    at += one
                if np.int64(at - first) == point:
                    return start, count
                if text[at] | 32 == 101:  # e or E
                    at += one
                    sign = -1 if text[at] == 45 else 1
                    at += np.uint64(text[at] == 45 or text[at] == 43)
                    first, power = at, 0
                    while 48 <= text[at] <= 57:
                        power = power * 10 + (text[at] - 48)
                        at += one
                    if not 0 < np.int64(at - first) < 5:
                        return start, count
                    exponent += sign * power
                if abs(exponent) > _POWERS:
                    return start, count
                value = float(whole)
                if whole < 2**53 and -22 <= exponent <= 0:
                    value /= powers[0, _POWERS - exponent]  # both are exact
                else:
                    high, low = powers[0, _POWERS + exponent], powers[1, _POWERS + exponent]
                    rest = product_error(value, high) + value * low
                    rest += (float(whole - int(value)) + tail) * high
                    value *= high
                    if value + (rest + 1e-28 * value) != value + (rest - 1e-28 * value):
                        return start, count  # too near a tie to round
                    value += rest
                reals[count] = -value if negative else value
            elif step == 98:  # b
                word = 0
                while 97 <= text[at] <= 122 and word < 2**40:
                    word = word * 256 + text[at]
                    at += one
                if word != 0x74727565 and word != 0x66616C7365:
                    return start, count
                integers[field, count] = word == 0x74727565
                field += 1
            elif step == 119:  # w
                if 97 <= text[at] | 32 <= 122:
                    while 32 < text[at] < 127:
                        at += one
            elif text[at] == step:
                at += one
            else:
                return start, count
        while text[at] == 32 or text[at] == 9:
            at += one
        if text[at] != 10:
            break
        start, count = int(np.int64(at)) + 1, count + 1
    return start, count
