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
_QUERY = re.compile("[PRST](min|max)?")  # a chain has no choices, so both mean the same
_OF_GAMES = re.compile("[PRST]?(min|max){2}")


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
    _mark_filters(body)
    for index, token in enumerate(body):
        if form := _foreign(body, index):
            return [*statement[:start], Token("UNSUPPORTED", form, token.place), end]
    return [*(token for token in statement if token.kind != "OPTIMUM"), end]


def _kinds(tokens: list[Token], index: int, count: int) -> list[str]:
    return [token.kind for token in tokens[index : index + count]]


def _mark(tokens: list[Token], names: Container[str]) -> None:
    has_until = any(a.kind in _ENDS and _is(b, "U") for a, b in pairwise(tokens))
    query = ""
    before = ""
    has_operator = [False]  # for each open bracket
    for index, token in enumerate(tokens):
        word = token.text if token.kind == "NAME" else ""
        after = _kinds(tokens, index + 1, 1)
        first = before == "[" and query != "S"  # first in the brackets of a query that has a path
        if _QUERY.fullmatch(word) and _opens_query(tokens, index):
            token.kind, query = "QUERY", word[0]
        elif word in ("min", "max") and before == "}":
            token.kind = "OPTIMUM"
        elif word in ("E", "A") and after == ["["] and before not in _ORDERS:
            token.kind, query = "QUANTIFIER", word
        elif word in ("S", "I", "C") and first and query == "R" and _only_bracket(tokens, index):
            token.kind = word
        elif word in ("F", "G") and (word not in names or (first and not has_until)):
            token.kind = "TEMPORAL"
        elif word in ("U", "W", "R") and before in _ENDS:
            is_operand = _in_bound(tokens, index) if word == "U" else has_operator[-1]
            token.kind = "NAME" if word in names and is_operand else "UNTIL"
        elif word == "X" and {*after} & _STARTS and (word not in names or before in ("[", "(")):
            token.kind = "TEMPORAL"
        before = token.kind
        if before in OPENING:
            has_operator.append(False)
        elif before in CLOSING and len(has_operator) > 1:
            has_operator.pop()
        has_operator[-1] |= before in ("TEMPORAL", "UNTIL")


def _mark_filters(tokens: list[Token]) -> None:
    """A filter's first argument is a name, even if it is written as a sign."""
    for index, token in enumerate(tokens):
        following = _kinds(tokens, index + 1, 3)
        if _is(token, "filter") and following[::2] == ["(", ","]:
            token.kind = "FILTER"
            if following[1] in ("+", "&", "|"):
                tokens[index + 2].kind = "NAME"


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
    if following == ["=", "?"] or (following[:1] == ["{"] and tokens[index].text[0] == "R"):
        return True
    if not following or following[0] not in _ORDERS:
        return False
    for position in range(index + 2, len(tokens)):
        kind, before = tokens[position].kind, tokens[position - 1].kind
        if kind not in _ARITHMETIC or (before in _ENDS and kind in _STARTS):
            return kind == "[" and before in _ENDS
    return False


def _foreign(tokens: list[Token], index: int) -> str | None:
    """Name the form of PRISM's that starts here, if it is one that Wavefront lacks."""
    token = tokens[index]
    word = token.text if token.kind == "NAME" else ""
    before = tokens[index - 1].kind if index else ""
    after = _kinds(tokens, index + 1, 2)
    if word == "multi" and after[:1] == ["("] and not _ends_bound(tokens, index):
        return "multi(...), which is for Markov decision processes"
    if _OF_GAMES.fullmatch(word) and after == ["=", "?"]:
        return f"{word}=?, which is for interval models and games"
    if token.kind == "{" and before == "/":
        return "a ratio of rewards"
    if token.kind in ("<", "[") and after[:1] == [token.kind]:
        return "a strategy operator"
    return None
