"""The LALR tables of grammar.lark.

Importing lark and analysing the grammar take longer than solving a small model. So the tables
are kept as JSON beside Python's own compiled files, and lark is loaded only when they are missing.
"""

from __future__ import annotations

import contextlib
import functools
import json
import zlib
from importlib.util import cache_from_source
from pathlib import Path
from typing import NamedTuple

from wavefront.util.atomic import write_cache

END = "$END"

_VERSION = 1
_GRAMMAR = Path(__file__).with_name("grammar.lark")
_STARTS = ["model", "statement", "expression"]


class Rule(NamedTuple):
    """A production of the grammar."""

    symbol: str  # the left-hand side
    length: int
    kind: str  # of the node that it makes
    kept: list[int]  # the symbols that become its children: all but keywords and punctuation
    optional: bool  # whether a single child stands in for the node


class Tables(NamedTuple):
    """The tables that drive an LALR parser."""

    actions: list[dict[str, int]]  # by state and symbol: the next state, or ~rule to reduce
    rules: list[Rule]
    starts: dict[str, list[int]]  # the first and the accepting state


@functools.cache
def tables() -> Tables:
    """Return the parser's tables for the PRISM language."""
    grammar = _GRAMMAR.read_bytes()
    name = f"grammar.{_VERSION}.{zlib.crc32(grammar):08x}.json"
    return cached_tables(grammar.decode(), Path(cache_from_source(__file__)).with_name(name))


def cached_tables(grammar: str, cache: Path) -> Tables:
    """Return a grammar's tables from the file `cache`, or else build and save them."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        actions, rules, starts = json.loads(cache.read_bytes())
        return Tables(actions, [Rule(*rule) for rule in rules], starts)
    built = _build(grammar)
    write_cache(cache, json.dumps(built).encode())  # a read-only installation builds them each run
    return built


def _build(grammar: str) -> Tables:
    from lark import Lark
    from lark.parsers.lalr_analysis import Shift

    lark = Lark(grammar, parser="lalr", lexer="basic", start=_STARTS)
    table = lark.parse_interactive("", _STARTS[0]).parser_state.parse_conf.parse_table
    spelling = {terminal.name: terminal.pattern.value for terminal in lark.terminals}
    number = {rule: index for index, rule in enumerate(lark.rules)}
    # Angle brackets keep a rule's name apart from the keyword that is spelt the same.
    spelling |= {rule.origin.name: f"<{rule.origin.name}>" for rule in lark.rules}
    actions = [
        {
            spelling.get(symbol, symbol): target if action is Shift else ~number[target]
            for symbol, (action, target) in table.states[state].items()
        }
        for state in range(len(table.states))
    ]
    rules = [
        Rule(
            spelling[rule.origin.name],
            len(rule.expansion),
            str(rule.alias or rule.origin.name),
            [k for k, part in enumerate(rule.expansion) if not getattr(part, "filter_out", False)],
            rule.options.expand1 and not rule.alias,
        )
        for rule in lark.rules
    ]
    starts = {start: [table.start_states[start], table.end_states[start]] for start in _STARTS}
    return Tables(actions, rules, starts)
