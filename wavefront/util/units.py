"""Counts, sizes and times, as people read them."""

from __future__ import annotations

_YEAR = 365 * 86_400


def counted(number: int, noun: str) -> str:
    """Return a count with its noun, such as "1,000 states"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_bytes(nbytes: float) -> str:
    """Return a size to three digits, such as "1.25 GB"."""
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:.3g} EB"


def duration(seconds: float) -> str:
    """Return a time in a fitting unit, such as "3.5 min"."""
    if seconds >= 2 * _YEAR:
        return f"{seconds / _YEAR:.3g} years"
    for unit, length in (("days", 86_400), ("hours", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.{0 if seconds >= 10 * length else 1}f} {unit}"
    return f"{seconds:.{0 if seconds >= 10 else 1 if seconds >= 1 else 2}f} s"
