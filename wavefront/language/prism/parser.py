"""Tokens to a syntax tree, by the LALR tables of grammar.lark, and the wording of syntax errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from wavefront.errors import InputError, Place
from wavefront.language.prism.tables import END, Rule, tables
from wavefront.language.prism.tokens import FUNCTIONS, KEYWORDS, Token


@dataclass(slots=True, eq=False)
class Node:
    """A rule of the grammar with its children, or a token with its text."""

    kind: str
    place: Place  # of its first token
    children: list[Node]
    text: str = ""

    def all(self, kind: str) -> list[Node]:
        """Return the children of this kind."""
        return [child for child in self.children if child.kind == kind]


def parse(tokens: Sequence[Token], start: str, place: Place) -> Node:
    """Parse the tokens as the grammar's rule `start`. `place` stands in if there are none."""
    actions, rules, starts = tables()
    first, accepting = starts[start]
    states = [first]
    nodes: list[Node] = []
    end = Token(END, "", tokens[-1].place if tokens else place)
    for position, token in enumerate([*tokens, end]):
        while (action := actions[states[-1]].get(token.kind)) is not None and action < 0:
            rule = rules[~action]
            if rule.length != 1 or not rule.optional:
                cut = len(nodes) - rule.length
                nodes[cut:] = [_reduce(rule, nodes[cut:], token.place)]
            del states[len(states) - rule.length :]
            states.append(actions[states[-1]][rule.symbol])
            if token is end and states[-1] == accepting:
                return nodes[0]
        if action is None:
            raise _syntax_error(tokens[max(0, position - 1) : position], token, states)
        states.append(action)
        nodes.append(Node(token.kind, token.place, [], token.text))
    raise AssertionError("the end of the text is never shifted")


def _reduce(rule: Rule, parts: list[Node], place: Place) -> Node:
    children: list[Node] = []
    for index in rule.kept:
        part = parts[index]
        if not part.kind.startswith("_"):
            children.append(part)
        elif children:
            children += part.children
        else:
            children = part.children  # reused, so that a long list grows in linear time
    if rule.optional and len(children) == 1:
        return children[0]
    return Node(rule.kind, parts[0].place if parts else place, children)


_CLOSERS = (";", ")", "]", "}", "->", ":", "..", "endinit", "endsystem")
_WORDS = {"NAME": "a name", "QUOTED": "a name in double quotes", END: "the end"}
_HINTS = {
    "||": "'or' is written |",
    "'": "a label takes double quotes, and a prime stands only in an update, as in (x'=x+1)",
    '"': "a quoted name must not be empty, and must close on its line",
    "\u201c": 'use plain quotes (")',
    "\u201d": 'use plain quotes (")',
    "\u2019": "use a plain apostrophe (')",
    "\u2013": "use a plain minus (-)",
    "\u2212": "use a plain minus (-)",
    "#": "a comment starts with //",
    "%": "a remainder is written mod(a, b)",
    ".": "a decimal point needs a digit after it",
}
_DOUBLED = {"=": "equality is written =", "&": "'and' is written &", "*": "a power is written ^"}


def _syntax_error(before: Sequence[Token], token: Token, states: list[int]) -> InputError:
    previous = before[0] if before else Token("", "", token.place)
    if token.kind == "UNCLOSED":
        return InputError("syntax error: a comment opened with /* is never closed", token.place)
    if token.kind == "(" and previous.kind == "NAME" and not token.spaced:
        known = ", ".join(sorted(FUNCTIONS - {"func"}))
        return InputError(f"unknown function {previous}; the functions are {known}", previous.place)
    expected = _expected(states)
    found = repr(str(token)[:40]) if token.text else "the end"
    cause = f"syntax error: expected {_describe(expected)}, found {found}"
    if token.kind in KEYWORDS and "NAME" in expected:
        cause += ", which is a reserved word"
    elif hint := _HINTS.get(token.text) or (
        previous.kind == token.kind and _DOUBLED.get(token.kind)
    ):
        cause += f"; {hint}"
    elif token.kind == "STRAY" and not token.text.isascii():
        cause += "; if that is not what your editor shows, save the file as UTF-8"
    # What is missing at the end of a line shows only at the next token, which may be far below.
    unfinished = ";" in expected and token.kind not in ("STRAY", ")", "]")
    return InputError(cause, previous.place if unfinished else token.place)


def _expected(states: list[int]) -> set[str]:
    """Return the tokens that could come next. An LALR state lists more, so try each."""
    actions, rules, _ = tables()
    expected = set()
    for kind in actions[states[-1]]:
        stack = states.copy()
        while (action := actions[stack[-1]].get(kind)) is not None and action < 0:
            rule = rules[~action]
            del stack[len(stack) - rule.length :]
            stack.append(actions[stack[-1]][rule.symbol])
        is_rule = kind[0] == "<" and kind[1:-1].isidentifier()
        if action is not None and not is_rule:
            expected.add(kind)
    return expected


def _describe(expected: set[str]) -> str:
    if "NUMBER" in expected:
        words = ["an expression", *(["'endrewards'"] if "endrewards" in expected else [])]
    elif "module" in expected:
        words = ["a declaration (module, const, formula, label, rewards, ...)"]
    elif "endmodule" in expected and "NAME" in expected:
        words = ["a variable", "a command", "'endmodule'"]
    else:
        closers = [kind for kind in _CLOSERS if kind in expected]
        shown = closers if closers and len(expected) > 4 else sorted(expected)
        words = [
            _WORDS.get(kind, repr(kind)) for kind in shown if kind in _WORDS or not kind.isupper()
        ]
        if "^" in expected or (not closers and len(words) > 5):
            words = [*(words if closers else []), "an operator"]
    return " or ".join(words) or "the end"
