"""Vectors of eight doubles for the kernels, as LLVM vector instructions.

LLVM maps them to whatever the processor has. The width is fixed, not the processor's, so that sums
are taken in the same order everywhere. The functions work in compiled code only.
"""

from __future__ import annotations

import operator
import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

WIDTH = 8
HALF = WIDTH // 2

Lanes = Any  # the annotation of such a vector

_X86 = platform.machine().lower() in ("x86_64", "amd64")
_PAGE = 4096  # bytes; pages are a multiple of this
_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_ZERO = ir.Constant(_VECTOR, [0.0] * WIDTH)


class _LanesType(types.Type):
    """numba's type for a vector of eight doubles."""

    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """That type's form in LLVM."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _LanesType()
_pointer = types.CPointer(types.float64)
_rows = types.UniTuple(_pointer, HALF)
_int = types.int64


def _instruction(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a compiled function of ``emit(builder, *arguments)``."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            result = emit(builder, *arguments)
            return context.get_dummy_value() if result is None else result

        typed = (signature, generate)
        by_arity: list[Callable[..., Any]] = [
            lambda typing: typed,
            lambda typing, a: typed,
            lambda typing, a, b: typed,
            lambda typing, a, b, c: typed,
            lambda typing, a, b, c, d: typed,
        ]
        typer = by_arity[len(signature.args)]
        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return define


def _define_operator(function: Any, instruction: str) -> None:
    template = type(instruction, (ConcreteTemplate,), {"cases": [_lanes(_lanes, _lanes)]})
    infer_global(function)(template)
    lower_builtin(function, _LanesType, _LanesType)(
        lambda context, builder, signature, arguments: getattr(builder, instruction)(*arguments)
    )


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, value, _INDEX(0)), empty, [0] * WIDTH)


def _at(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


def _below(builder: Any, index: Any, end: Any) -> Any:
    lanes = ir.Constant(ir.VectorType(index.type, WIDTH), list(map(index.type, range(WIDTH))))
    return builder.icmp_signed("<", lanes, _splat(builder, builder.sub(end, index)))


def _whole(builder: Any, index: Any, end: Any) -> Any:
    return builder.icmp_signed(">=", builder.sub(end, index), index.type(WIDTH))


def _load(builder: Any, place: Any, mask: Any, plain: Any, cleared: bool) -> Any:
    """Load by a mask, which is slow, unless all lanes may be read. Then it is only `cleared`."""
    result = cgutils.alloca_once(builder, _VECTOR)
    with builder.if_else(plain, likely=True) as (whole, masked):
        with whole:
            value = builder.load(place, align=8)
            builder.store(builder.select(mask, value, _ZERO) if cleared else value, result)
        with masked:
            arguments = place, _INDEX(8), mask, _ZERO
            builder.store(_call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, *arguments), result)
    return builder.load(result)


@_instruction(_lanes(types.float64))
def splat(builder: Any, value: Any) -> Any:
    """Return the value in every lane."""
    return _splat(builder, value)


@_instruction(_lanes(_pointer, _int))
def load(builder: Any, pointer: Any, index: Any) -> Any:
    """Load eight doubles from `index` on."""
    return builder.load(_at(builder, pointer, index), align=8)


@_instruction(_lanes(_pointer, _int, _int))
def load_below(builder: Any, pointer: Any, index: Any, end: Any) -> Any:
    """Load from `index` on. Nothing is read from `end` on; those lanes are 0."""
    result = cgutils.alloca_once(builder, _VECTOR)
    builder.store(_ZERO, result)
    with builder.if_then(builder.icmp_signed("<", index, end)):  # a mask is slow even if empty
        place, mask = _at(builder, pointer, index), _below(builder, index, end)
        whole = _whole(builder, index, end)
        builder.store(_load(builder, place, mask, whole, cleared=False), result)
    return builder.load(result)


@_instruction(_lanes(_pointer, _int, _lanes))
def load_where(builder: Any, pointer: Any, index: Any, wanted: Any) -> Any:
    """Load the lanes in which `wanted` is not 0. The others are 0, and need not exist.

    One lane must. So if all lie within one page, they can be read anyway.
    """
    place, mask = _at(builder, pointer, index), builder.fcmp_unordered("!=", wanted, _ZERO)
    offset = builder.and_(builder.ptrtoint(place, index.type), index.type(_PAGE - 1))
    within = builder.icmp_unsigned("<=", offset, index.type(_PAGE - 8 * WIDTH))
    return _load(builder, place, mask, within, cleared=True)


@_instruction(types.void(_pointer, _int, _lanes))
def store(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    """Store eight doubles from `index` on."""
    builder.store(value, _at(builder, pointer, index), align=8)


@_instruction(types.void(_pointer, _int, _int, _lanes))
def store_below(builder: Any, pointer: Any, index: Any, end: Any, value: Any) -> None:
    """Store from `index` on, but nothing from `end` on."""
    place = _at(builder, pointer, index)
    whole = _whole(builder, index, end)
    with builder.if_else(whole, likely=True) as (plain, masked):  # masked stores can be slow
        with plain:
            builder.store(value, place, align=8)
        with masked:
            mask = _below(builder, index, end)
            _call(
                builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), value, place, _INDEX(8), mask
            )


@_instruction(_lanes(_lanes, _int, _int))
def below(builder: Any, value: Any, index: Any, end: Any) -> Any:
    """Clear the lanes that lie from `end` on, the first lane being at `index`."""
    return builder.select(_below(builder, index, end), value, _ZERO)


@_instruction(_lanes(_lanes, _lanes))
def where(builder: Any, wanted: Any, value: Any) -> Any:
    """Clear the lanes in which `wanted` is 0."""
    return builder.select(builder.fcmp_unordered("!=", wanted, _ZERO), value, _ZERO)


@_instruction(_lanes(_lanes, _lanes, _lanes))
def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, with one rounding where the processor can."""
    return _call(builder, "llvm.fmuladd.v8f64", _VECTOR, a, b, c)


@_instruction(types.float64(types.float64, types.float64, types.float64))
def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Like `multiply_add`, for single numbers."""
    return _call(builder, "llvm.fmuladd.f64", ir.DoubleType(), a, b, c)


@_instruction(_lanes(_lanes))
def absolute(builder: Any, value: Any) -> Any:
    """Return each lane's absolute value."""
    return _call(builder, "llvm.fabs.v8f64", _VECTOR, value)


@_instruction(_lanes(_lanes, _lanes))
def larger(builder: Any, value: Any, best: Any) -> Any:
    """Keep `best` unless `value` exceeds it; so a NaN in `value` is passed over."""
    return builder.select(builder.fcmp_ordered(">", value, best), value, best)


@_instruction(types.float64(_lanes))
def lane_sum(builder: Any, value: Any) -> Any:
    """Return the sum of the lanes, taken in a fixed order."""
    for step in (4, 2, 1):
        value = builder.fadd(
            value, _shuffle(builder, value, value, [k ^ step for k in range(WIDTH)])
        )
    return builder.extract_element(value, _INDEX(0))


@_instruction(types.float64(_lanes))
def lane_max(builder: Any, value: Any) -> Any:
    """Return the greatest lane."""
    return _call(builder, "llvm.vector.reduce.fmax.v8f64", ir.DoubleType(), value)


@_instruction(types.boolean(_lanes, _lanes))
def any_above(builder: Any, value: Any, limit: Any) -> Any:
    """Whether any lane exceeds its limit; expected to be rare."""
    bits = builder.bitcast(builder.fcmp_ordered(">", value, limit), ir.IntType(WIDTH))
    some = builder.icmp_unsigned("!=", bits, bits.type(0))
    return _call(builder, "llvm.expect.i1", some.type, some, some.type(0))


@_instruction(types.void(_rows, _int, _rows, _int))
def transpose(builder: Any, source: Any, index: Any, target: Any, at: Any) -> None:
    """Transpose a square of four: four rows from `index` on, into four rows from `at` on."""
    half = ir.VectorType(ir.DoubleType(), HALF)

    def place(rows: Any, k: int, offset: Any) -> Any:
        pointer = builder.gep(builder.extract_value(rows, k), [offset])
        return builder.bitcast(pointer, half.as_pointer())

    rows = [builder.load(place(source, k, index), align=8) for k in range(HALF)]
    for step in (2, 1):
        low = [k + HALF - step if k & step else k for k in range(HALF)]
        for k in (k for k in range(HALF) if not k & step):
            a, b = rows[k], rows[k + step]
            rows[k] = _shuffle(builder, a, b, low)
            rows[k + step] = _shuffle(builder, a, b, [lane + step for lane in low])
    for k, row in enumerate(rows):
        builder.store(row, place(target, k, at), align=8)


@_instruction(types.void(_pointer, _int))
def prefetch(builder: Any, pointer: Any, index: Any) -> None:
    """Ask for a cache line ahead of its use. Any address will do."""
    place = builder.bitcast(builder.gep(pointer, [index]), cgutils.voidptr_t)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), place, _INDEX(0), _INDEX(2), _INDEX(1))


def _control_word(builder: Any, instruction: str, value: Any) -> Any:
    """Run an instruction on the x86 floating-point control word. Others have no such stalls."""
    if not _X86:
        return value
    word = cgutils.alloca_once_value(builder, value)
    place = builder.bitcast(word, cgutils.voidptr_t)
    _call(builder, f"llvm.x86.sse.{instruction}", ir.VoidType(), place)
    return builder.load(word)


@_instruction(types.int32())
def flush_denormals(builder: Any) -> Any:
    """Treat denormal numbers, which stall a sweep, as 0. Return the mode to restore."""
    mode = _control_word(builder, "stmxcsr", _INDEX(0))
    _control_word(builder, "ldmxcsr", builder.or_(mode, _INDEX(0x8040)))
    return mode


@_instruction(types.void(types.int32))
def restore_denormals(builder: Any, mode: Any) -> None:
    """Undo `flush_denormals`."""
    _control_word(builder, "ldmxcsr", mode)
