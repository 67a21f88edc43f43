"""PRISM text to tokens."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

from wavefront.errors import Place, TooLargeError

MOST_CHARACTERS = 16_000_000
MOST_BRACKETS = 10_000

FUNCTIONS = frozenset({"min", "max", "floor", "ceil", "round", "pow", "mod", "log", "func"})
KEYWORDS = frozenset(
    {"ctmc", "stochastic", "const", "int", "double", "bool", "true", "false", "formula", "label"}
    | {"global", "module", "endmodule", "rewards", "endrewards", "init", "endinit"}
    | {"system", "endsystem"}
)
OPENING, CLOSING = frozenset("([{"), frozenset(")]}")

_BEFORE_DECLARATION = frozenset(
    {";", "]", "const", "ctmc", "stochastic", "endmodule", "endrewards", "endinit", "endsystem"}
    | {"dtmc", "probabilistic"}
)
_TOKEN = re.compile(
    r"""(?P<gap>(?:[\s\u200b\ufeff]+|//[^\r\n]*|/\*.*?\*/)++)
      | (?P<NUMBER>(?:[0-9]*+\.)?[0-9]++(?:[eE][-+]?[0-9]+)?)
      | (?P<NAME>[^\W\d]\w*)
      | "(?P<QUOTED>[^"\n]+)"
      | (?P<UNCLOSED>/\*.*)
      | (?P<sign><=>|=>|->|<=|>=|!=|\.\.|\|{1,3}|[-+*/^!&=<>?:;,'()\[\]{}])
      | (?P<STRAY>.)""",
    re.VERBOSE | re.DOTALL,
)


@dataclass(slots=True, eq=False)
class Token:
    """A word, number or sign of the text."""

    kind: str  # a keyword or a sign is its own kind; the other kinds are in capitals
    text: str  # without the quotes
    place: Place
    spaced: bool = False  # whether blanks or a comment precede it

    def __str__(self) -> str:
        return f'"{self.text}"' if self.kind == "QUOTED" else self.text


def tokenise(text: str, place: Place) -> list[Token]:
    """Split text that starts at `place`. If that has no line, the tokens have none either."""
    if len(text) > MOST_CHARACTERS:
        raise TooLargeError(f"{place.source}: over the limit of {MOST_CHARACTERS:,} characters")
    tokens = []
    spaced = False
    depth = 0
    for match in _TOKEN.finditer(unicodedata.normalize("NFC", text)):
        kind = match.lastgroup or ""
        word = match[kind]
        if kind == "gap":
            spaced = True
            if place.line and "\n" in word:
                place = Place(place.source, place.line + word.count("\n"))
            continue
        if kind == "sign" or (kind == "NAME" and word in KEYWORDS):
            kind = word
            depth += (kind in OPENING) - (kind in CLOSING)
            if depth > MOST_BRACKETS:
                raise TooLargeError(f"{place}: brackets nest past the limit of {MOST_BRACKETS:,}")
        tokens.append(Token(kind, word, place, spaced))
        spaced = False
    _mark_by_context(tokens)
    return tokens


def _mark_by_context(tokens: list[Token]) -> None:
    """Leave `min`, `rate` and the like free for use as names wherever that is unambiguous."""
    for before, token, following in zip([None, *tokens], tokens, tokens[1:], strict=False):
        if token.kind == "NAME":
            if following.kind == "(" and token.text in FUNCTIONS:
                token.kind = "FUNCTION"
            elif following.kind == "NAME" and token.text in ("rate", "prob"):
                starts = before is None or str(before) in _BEFORE_DECLARATION
                token.kind = token.text if starts else "NAME"
