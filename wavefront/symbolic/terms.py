"""Hash-consed expressions, partially evaluated one level after another.

A *term* is a word: the bits of a double (booleans are 0 and 1, and ints are whole doubles),
`ERROR`, or minus the position of a record. The last two are NaNs that arithmetic never yields. An
event is a term too: a sum of products of guards, rates and `ASSIGN`s.

A record knows the range of its values. So a comparison is decided as soon as the levels passed
leave it one outcome, and a sum over many variables is not followed through all its partial sums.
"""

from __future__ import annotations

import math

import numpy as np

from wavefront.language.expressions import EXACT, LEAST_REMAINDER
from wavefront.symbolic import heap
from wavefront.symbolic.heap import STACK, USED, Words, push
from wavefront.util.jit import helper, inlined

ZERO, ONE, ERROR = heap.word(0), heap.word(0x3FF0000000000000), heap.word(-1)

READ, ASSIGN = heap.word(0), heap.word(1)  # their second operand is a level
IF = heap.word(2)
EITHER = heap.word(3)  # "or" whose first operand cannot fail
ADD, SUBTRACT, MULTIPLY, DIVIDE, POW, MOD, LOG = map(heap.word, range(4, 11))
CHECKED_ADD = heap.word(11)  # of ints; fails if rounding would decide the result

# The order of these operands does not matter, so all that are known merge into the first.
SUM, PRODUCT, MIN, MAX = map(heap.word, range(12, 16))  # the first two are for ints
EQUAL, UNEQUAL, LESS, AT_MOST = map(heap.word, range(16, 20))
FLOOR, CEIL, ROUND = map(heap.word, range(20, 23))
NARROW = heap.word(23)  # fails unless it is finite, and -b <= a < b

# The rest pass positive constant factors outwards, so that terms which differ only by such a factor
# share all work. That reorders roundings, so they serve only for rates, rewards and truth values.
BOTH = heap.word(24)  # a product, or "and", in which 0 outweighs a failure
TIMES, OVER = heap.word(25), heap.word(26)
RATE = heap.word(27)  # fails if negative or not finite
FINITE, NONZERO = heap.word(28), heap.word(29)

# A record's words. TOP is the first level read or assigned; SIZE counts the nodes as a tree's.
# LEAST and GREATEST are doubles, left out if the term assigns, may fail or may not be finite.
OPERATOR, FIRST, SECOND, THIRD, TOP, ASSIGNS, SIZE, LEAST, GREATEST = range(1, 10)
NO_LEVEL = 2**30
_SMALL = 40  # nodes; a smaller term is quicker restricted again than remembered


@inlined
def is_open(term: int) -> bool:
    """Tell whether the term still depends on the state."""
    return -(2**32) < term < -1


@inlined
def number(term: int) -> float:
    """Return the value of a term that no longer depends on the state."""
    return np.int64(term).view(np.float64)


@inlined
def constant(value: float) -> int:
    """Return the term of a number."""
    return np.float64(value + 0.0).view(np.int64)  # type: ignore[return-value]  # -0 becomes 0


@inlined
def _is_factor(term: int) -> bool:
    return 0 < term < 0x7FF0000000000000


@inlined
def factored(h: Words, term: int) -> tuple[float, int]:
    """Split a positive factor off a term."""
    if _is_factor(term):
        return number(term), ONE
    if is_open(term) and h[OPERATOR - term] == BOTH and _is_factor(h[FIRST - term]):
        return number(h[FIRST - term]), h[SECOND - term]
    return 1.0, term


@helper
def _fold(operator: int, a: float, b: float) -> int:
    """Compute as `language.evaluate` does."""
    if operator in (ADD, SUM):
        a += b
    elif operator == CHECKED_ADD:
        larger = abs(a) if abs(a) > abs(b) else abs(b)
        a += b
        if larger >= EXACT and abs(a) < LEAST_REMAINDER * larger:
            return ERROR
    elif operator == PRODUCT:
        a = a * b if a and b else 0.0
    elif operator == SUBTRACT:
        a -= b
    elif operator in (MULTIPLY, BOTH, TIMES):
        a *= b
    elif operator in (DIVIDE, OVER):
        a /= b
    elif operator == EQUAL:
        return ONE if a == b else ZERO
    elif operator in (UNEQUAL, NONZERO):
        return ONE if a != b else ZERO
    elif operator == LESS:
        return ONE if a < b else ZERO
    elif operator == AT_MOST:
        return ONE if a <= b else ZERO
    elif operator == RATE:
        return constant(a) if 0 <= a < math.inf else ERROR
    elif operator == FINITE:
        return constant(a) if -math.inf < a < math.inf else ERROR
    elif operator == NARROW:
        return constant(a) if -b <= a < b and a > -math.inf else ERROR
    elif operator == MIN:
        a = a if a < b or a != a else b
    elif operator == MAX:
        a = a if a > b or a != a else b
    elif operator == POW:
        a = math.pow(a, b)
    elif operator == MOD:
        return constant(a - b * np.floor(a / b)) if b > 0 else ERROR
    elif operator == LOG:
        a = math.log(a) / math.log(b) if 0 < b < math.inf and b != 1 else math.nan
    elif operator == CEIL:
        a = -np.floor(-a)
    else:
        a = np.floor(a) + (1.0 if operator == ROUND and a - np.floor(a) >= 0.5 else 0.0)
    return constant(a)


@inlined
def _ends(h: Words, term: int) -> tuple[float, float]:
    if not is_open(term):
        return number(term), number(term)
    if h[-term] < GREATEST:
        return math.nan, math.nan
    return number(h[LEAST - term]), number(h[GREATEST - term])


@helper
def _range(h: Words, operator: int, a: int, b: int, c: int) -> tuple[float, float]:
    """Bound an operation's values. Rounding is monotone, so the ends need no margin."""
    if operator == READ:
        return float(h[heap.level_at(b) + heap.LOW]), float(h[heap.level_at(b) + heap.HIGH])
    low, high = _ends(h, a)
    least, greatest = _ends(h, b)
    unknown = math.nan, math.nan
    if operator in (ASSIGN, LOG) or operator > BOTH or not (low <= high and least <= greatest):
        return unknown
    if operator == IF:
        low, high = _ends(h, c)
        return (least if least < low else low), (greatest if greatest > high else high)
    if operator == EITHER:
        return 0.0, 1.0
    if operator in (EQUAL, UNEQUAL):
        if high < least or greatest < low:
            return (0.0, 0.0) if operator == EQUAL else (1.0, 1.0)
        return 0.0, 1.0
    if operator == MOD:
        return (0.0, greatest - 1) if least > 0 else unknown
    if operator == CHECKED_ADD and (
        (high >= EXACT / 2 and least <= -EXACT / 2) or (low <= -EXACT / 2 and greatest >= EXACT / 2)
    ):
        return unknown
    if operator == DIVIDE and least <= 0 <= greatest:
        return unknown
    lowest, highest = math.inf, -math.inf
    if operator == POW and low <= 0:
        if least < 0 or (low < 0 and not least == greatest == np.floor(least)):
            return unknown
        if high >= 0:
            lowest = highest = 0.0
    for corner in range(4):
        value = number(
            _fold(operator, high if corner & 1 else low, greatest if corner & 2 else least)
        )
        if not -math.inf < value < math.inf:
            return unknown
        lowest = value if value < lowest else lowest
        highest = value if value > highest else highest
    return lowest, highest


@helper
def _record(h: Words, operator: int, a: int, b: int, c: int) -> int:
    low, high = _range(h, operator, a, b, c)
    if low == high:
        return constant(low)
    frame = h[STACK + USED]
    top = b if operator <= ASSIGN else NO_LEVEL
    assigns = b if operator == ASSIGN else NO_LEVEL
    size = 1
    push(h, operator)
    for operand in (a, b, c):
        push(h, operand)
        if is_open(operand):
            top = h[TOP - operand] if h[TOP - operand] < top else top
            assigns = h[ASSIGNS - operand] if h[ASSIGNS - operand] < assigns else assigns
            size += h[SIZE - operand]
    for item in (top, assigns, size if size < NO_LEVEL else NO_LEVEL):
        push(h, item)
    if low < high:
        push(h, constant(low))
        push(h, constant(high))
    return -heap.intern(h, frame)


@inlined
def _known_part(h: Words, operator: int, term: int, neutral: int) -> tuple[int, int]:
    """Split a sum, product, minimum or maximum into a number and an open rest, or `neutral`."""
    if not is_open(term):
        return term, neutral
    if h[OPERATOR - term] == operator and not is_open(h[FIRST - term]):
        return h[FIRST - term], h[SECOND - term]
    return neutral, term


@helper
def _merged(h: Words, operator: int, a: int, b: int) -> int:
    neutral = ZERO if operator == SUM else ONE
    if operator >= MIN:
        neutral = constant(math.inf if operator == MIN else -math.inf)
    known, a = _known_part(h, operator, a, neutral)
    other, b = _known_part(h, operator, b, neutral)
    known = _fold(operator, number(known), number(other))
    rest = b if a == neutral else a if b == neutral else _record(h, operator, a, b, ZERO)
    if not is_open(rest):
        return _fold(operator, number(known), number(rest))
    return rest if known == neutral else _record(h, operator, known, rest, ZERO)


@helper
def _capped(h: Words, term: int, other: int) -> int:
    """Compared with a number, a product of ints is the same for all factors beyond that number."""
    if is_open(other) or not abs(number(other)) < EXACT / 4:
        return term
    factor, rest = _known_part(h, PRODUCT, term, ONE)
    cap = np.floor(abs(number(other))) + 1
    if not abs(number(factor)) > cap:
        return term
    return _merged(h, PRODUCT, constant(cap if number(factor) > 0 else -cap), rest)


@helper
def make(h: Words, operator: int, a: int, b: int, c: int) -> int:
    """Return the simplified term. Operands that the operator lacks are `ZERO`."""
    if operator == IF:
        if not is_open(a):
            return ERROR if a == ERROR else c if a == ZERO else b
    elif operator == EITHER:
        if a == ONE or b == ZERO:
            return a
        if a == ZERO or b == ONE:
            return b
    elif operator == BOTH and (a == ZERO or b == ZERO):
        return ZERO
    elif (a == ERROR or b == ERROR) and not (operator == BOTH and (is_open(a) or is_open(b))):
        return ERROR
    elif operator == ASSIGN:
        if (
            not is_open(a)
            and not h[heap.level_at(b) + heap.LOW] <= number(a) <= h[heap.level_at(b) + heap.HIGH]
        ):
            return ERROR
    elif operator != READ and not is_open(a) and not is_open(b):
        return _fold(operator, number(a), number(b))
    elif operator == ADD and (a == ZERO or b == ZERO):
        return a + b
    elif SUM <= operator <= MAX:
        return _merged(h, operator, a, b)
    elif EQUAL <= operator <= AT_MOST:
        a, b = _capped(h, a, b), _capped(h, b, a)
    elif operator >= BOTH:
        scale, a = factored(h, a)
        other, b = factored(h, b)
        scale = scale / other if operator == OVER else scale * other
        if operator <= OVER and b == ONE:
            term = a
        else:
            term = b if operator <= TIMES and a == ONE else _record(h, operator, a, b, c)
        if operator == NONZERO or scale == 1:
            return term
        return _record(h, BOTH, constant(scale), term, c) if scale else ZERO
    return _record(h, operator, a, b, c)


@helper
def restrict(h: Words, term: int, level: int, value: int) -> int:
    """Put a value for the variable of this level. The levels above have theirs already."""
    if not is_open(term) or h[TOP - term] > level:
        return term
    operator, large = h[OPERATOR - term], h[SIZE - term] > _SMALL
    if operator == READ:
        return constant(float(value))
    key = heap.memo_key(heap.RESTRICT, level, value)
    known = heap.recall(h, key, term) if large else heap.MISSING
    if known != heap.MISSING:
        return known
    a = restrict(h, h[FIRST - term], level, value)
    if operator == BOTH and a == ZERO:
        return ZERO
    if operator == IF and not is_open(a) and a != ERROR:
        return restrict(h, h[(THIRD if a == ZERO else SECOND) - term], level, value)
    b = restrict(h, h[SECOND - term], level, value)
    result = make(h, operator, a, b, restrict(h, h[THIRD - term], level, value))
    return heap.remember(h, key, term, result) if large else result
