"""A property file's tokens, cut into statements, with the operators among its names marked.

The operators are single letters, which models also like as names (T for a time; S, I and R in an
epidemic). The context tells them apart. A form that Wavefront lacks becomes one UNSUPPORTED token,
so that its statement still parses and the others are not lost.
"""

from __future__ import annotations

import re
from collections.abc import Container
from itertools import pairwise

from wavefront.language.prism.tokens import CLOSING, OPENING, Token

DECLARATIONS = frozenset({"const", "rate", "prob", "formula", "label"})

_OPERANDS = frozenset({"NAME", "NUMBER", "QUOTED", "true", "false"})
_ENDS = _OPERANDS | {")", "]"}
_STARTS = _OPERANDS | {"FUNCTION", "(", "!"}
_ORDERS = frozenset({"<", "<=", ">", ">="})
_ARITHMETIC = frozenset({"NAME", "NUMBER", "FUNCTION", "+", "-", "*", "/", "^", "(", ")", ","})
_OPTIMUM = re.compile("[PRST]?(min|max){1,2}")
_PATH_OPERATORS = {"X": "next (X)", "W": "weak until (W)", "R": "release (R)"}


def split(tokens: list[Token]) -> list[list[Token]]:
    """Cut at each semicolon, and where one expression is followed by the start of another."""
    statements: list[list[Token]] = [[]]
    depth = 0
    for index, token in enumerate(tokens):
        current = statements[-1]
        if token.kind == ";":
            statements.append([])
            depth = 0
            continue
        if current and not depth and current[-1].kind in _ENDS:
            later = token.place != current[-1].place
            after_query = current[-1].kind == "]" and token.kind in ("NAME", "QUOTED")
            starts = token.kind in _STARTS or _kinds(tokens, index, 2) == ["<", "<"]
            if token.kind in DECLARATIONS or (later and starts) or after_query:
                statements.append([])
        statements[-1].append(token)
        depth += (token.kind in OPENING) - (token.kind in CLOSING)
    return [statement for statement in statements if statement]


def declared_name(statement: list[Token]) -> Token | None:
    """Return the token that names a constant, a formula, a label or a property."""
    if statement[0].kind in DECLARATIONS:
        return next((token for token in statement[:3] if token.kind in ("NAME", "QUOTED")), None)
    return statement[0] if _kinds(statement, 0, 2) == ["QUOTED", ":"] else None


def body_start(statement: list[Token]) -> int:
    """Return the position of the first token after the statement's name, if it has one."""
    name = declared_name(statement)
    return statement.index(name) + 2 if name else 0


def spelling(tokens: list[Token]) -> str:
    """Return the text on one line, without its comments."""
    return "".join(" " * token.spaced + str(token) for token in tokens).lstrip()


def prepared(statement: list[Token], names: Container[str]) -> list[Token]:
    """Return the tokens to parse. `names` are the variables, constants and formulas."""
    start = body_start(statement)
    body = statement[start:]
    end = Token(";", "", statement[-1].place)
    _mark(body, names)
    _unmark_calls_that_end_bounds(body, names)
    for index, token in enumerate(body):
        if form := _foreign(body, index, names):
            return [*statement[:start], Token("UNSUPPORTED", form, token.place), end]
    return [*statement, end]


def _kinds(tokens: list[Token], index: int, count: int) -> list[str]:
    return [token.kind for token in tokens[index : index + count]]


def _mark(tokens: list[Token], names: Container[str]) -> None:
    has_until = any(a.kind in _ENDS and _is(b, "U") for a, b in pairwise(tokens))
    query = ""
    before = ""
    for index, token in enumerate(tokens):
        word = token.text if token.kind == "NAME" else ""
        first = before == "[" and query != "S"  # first in the brackets of a query that has a path
        if word in ("P", "S", "R", "T") and _opens_query(tokens, index):
            token.kind, query = "QUERY", word
        elif word in ("S", "I", "C") and first and query == "R" and _only_bracket(tokens, index):
            token.kind = word
        elif word in ("F", "G") and (word not in names or (first and not has_until)):
            token.kind = "TEMPORAL"
        elif word == "U" and before in _ENDS and not (word in names and _in_bound(tokens, index)):
            token.kind = "UNTIL"
        before = token.kind


def _unmark_calls_that_end_bounds(tokens: list[Token], names: Container[str]) -> None:
    """In `F<=round (x=1)`, round is a constant, since a call would leave F without an operand."""
    for index, token in enumerate(tokens):
        if token.kind == "FUNCTION" and token.text in names and _ends_bound(tokens, index):
            token.kind = "NAME"


def _ends_bound(tokens: list[Token], index: int) -> bool:
    """Tell whether the name before a bracket is the last of a time bound."""
    start = index - 1
    depth = 0
    while start > 0 and tokens[start].kind in _ARITHMETIC:
        depth += (tokens[start].kind == ")") - (tokens[start].kind == "(")
        if depth < 0 or (tokens[start].kind in _ENDS and tokens[start + 1].kind in _STARTS):
            return False
        start -= 1
    if start < 1 or tokens[start - 1].kind not in ("TEMPORAL", "UNTIL"):
        return False
    if tokens[start].kind not in {*_ORDERS, "="}:
        return False
    for token, following in pairwise(tokens[index + 1 :]):
        depth += (token.kind in OPENING) - (token.kind in CLOSING)
        if depth < 0:
            break
        if not depth and token.kind in _ENDS and following.kind in _STARTS:
            return False
    return True


def _is(token: Token, word: str) -> bool:
    return token.kind == "NAME" and token.text == word


def _only_bracket(tokens: list[Token], index: int) -> bool:
    """Tell the query's own bracket from that of a time interval."""
    return tokens[index - 2].kind not in ("TEMPORAL", "UNTIL")


def _in_bound(tokens: list[Token], index: int) -> bool:
    """Tell whether a time bound such as F<=5 or F[1,2] ends just before this token."""
    is_interval = tokens[index - 1].kind == "]"
    return is_interval or (index >= 3 and tokens[index - 3].kind in ("TEMPORAL", "UNTIL"))


def _opens_query(tokens: list[Token], index: int) -> bool:
    """Look for =?, a reward structure, or a threshold that a bracket follows."""
    following = _kinds(tokens, index + 1, 2)
    if following == ["=", "?"] or (following[:1] == ["{"] and tokens[index].text == "R"):
        return True
    if not following or following[0] not in _ORDERS:
        return False
    for position in range(index + 2, len(tokens)):
        kind, before = tokens[position].kind, tokens[position - 1].kind
        if kind not in _ARITHMETIC or (before in _ENDS and kind in _STARTS):
            return kind == "[" and before in _ENDS
    return False


def _foreign(tokens: list[Token], index: int, names: Container[str]) -> str | None:
    """Name the form of PRISM's that starts here, if it is one that Wavefront lacks."""
    token = tokens[index]
    word = token.text if token.kind == "NAME" else ""
    before = tokens[index - 1].kind if index else ""
    after = _kinds(tokens, index + 1, 2)
    if word in ("filter", "multi") and after[:1] == ["("] and not _ends_bound(tokens, index):
        return f"{word}(...)"
    if word in ("E", "A") and after[:1] == ["["] and before not in _ORDERS:
        return f"the path quantifier {word}"
    if _OPTIMUM.fullmatch(word) and after == ["=", "?"]:
        return f"{word}=? (a CTMC has no choices to optimise; leave out min and max)"
    if word in _PATH_OPERATORS and word not in names:
        unary = word == "X" and after and after[0] in {*_STARTS, "QUERY", "TEMPORAL"}
        if unary or (word != "X" and before in _ENDS):
            return _PATH_OPERATORS[word]
    if token.kind == "{" and before != "QUERY":
        return "a ratio of rewards" if before == "/" else "a filter in braces"
    if token.kind in ("<", "[") and after[:1] == [token.kind]:
        return "a strategy operator"
    if token.kind == "C" and after[:1] == ["]"]:
        return "the total reward, C without a time bound"
    return None
