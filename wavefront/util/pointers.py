"""Raw pointers, by which compiled code reaches arrays.

A block lies wherever its owner or the cache has put it, so kernels reach vectors by address. They
reach matrices and fields that way too: one integer crosses from Python in place of twenty arrays,
and indexing a pointer costs no check for negative indices.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, ClassVar, Generic, NoReturn, TypeVar, get_args, get_type_hints

import numpy as np
from numba import from_dtype, types
from numba.extending import intrinsic

from wavefront.util.arrays import Floats, Int64s

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])


class Uncopyable:
    """An object that holds raw addresses, which in a copy would point to the wrong memory."""

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"cannot copy or pickle a {type(self).__name__}: it holds addresses")


class Addressable(Generic[Arrays]):
    """A named tuple of arrays that compiled code reaches by one address, with an `opener`."""

    # The arrays that a checkpoint's journal knows it by, in a lasting order; by default, all.
    identifying: ClassVar[str] = ""

    def __init__(self, arrays: Arrays) -> None:
        kind: Any = type(arrays)
        self.arrays: Arrays = kind(*map(np.ascontiguousarray, arrays, _dtypes(kind)))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    @property
    def identity(self) -> list[Any]:
        """The arrays by which a checkpoint's journal recognises this object."""
        return [getattr(self.arrays, name) for name in self.identifying.split()] or [*self.arrays]

    @cached_property
    def address(self) -> int:
        self._table: Int64s = np.array([array.ctypes.data for array in self.arrays], np.int64)
        return self._table.ctypes.data

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is private to a process: addresses and scratch space."""
        return {k: v for k, v in vars(self).items() if k != "address" and not k.startswith("_")}


def opener(kind: Callable[..., Arrays]) -> Callable[[int], Arrays]:
    """Return the compiled function from an `Addressable`'s address to pointers to its arrays.

    A named tuple of whole numbers is likewise read from the address of an int64 array.
    """
    hints = get_type_hints(kind).values()
    items = [types.int64 if h is int else types.CPointer(from_dtype(_dtype(h))) for h in hints]
    return _from_address(types.BaseTuple.from_types(items, kind), load=True)


def _from_address(result: Any, load: bool) -> Callable[[int], Any]:
    """Return the compiled function from an address to that pointer, or to what is stored there."""

    @intrinsic
    def convert(typing: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = context.get_value_type(result)
            pointer = builder.inttoptr(arguments[0], kind.as_pointer() if load else kind)
            return builder.load(pointer) if load else pointer

        return result(types.int64), generate

    return convert


doubles = _from_address(types.CPointer(types.float64), load=False)
integers = _from_address(types.CPointer(types.int64), load=False)


@intrinsic
def shifted(typing: Any, pointer: Any, count: Any) -> Any:
    """``shifted(pointer, count)``: the pointer that many items further."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.int64), generate


@intrinsic
def address_of(typing: Any, pointer: Any) -> Any:
    """``address_of(pointer)``: the pointer as an integer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], context.get_value_type(types.int64))

    return types.int64(pointer), generate


@intrinsic
def raw(typing: Any, array: Any) -> Any:
    """``raw(array)``: the pointer to a contiguous array, or a tuple of them for a tuple of arrays.

    Unlike the array, it is indexed with no check for a negative index, and is passed to a helper
    with no count of references.
    """
    parts = list(array) if isinstance(array, types.BaseTuple) else [array]
    assert all(part.layout == "C" for part in parts)
    pointers = [types.CPointer(part.dtype) for part in parts]
    result = types.BaseTuple.from_types(pointers) if parts != [array] else pointers[0]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if parts == [array]:
            return context.make_array(array)(context, builder, arguments[0]).data
        values = (builder.extract_value(arguments[0], k) for k in range(len(parts)))
        arrays = zip(parts, values, strict=True)
        data = [context.make_array(part)(context, builder, value).data for part, value in arrays]
        return context.make_tuple(builder, result, data)

    return result(array), generate


def array_at(address: int, size: int) -> Floats:
    """Return the doubles at an address as an array. The caller keeps their owner alive."""
    return np.frombuffer(memoryview((ctypes.c_double * size).from_address(address)), np.float64)


@cache
def _dtypes(kind: Any) -> list[np.dtype[Any]]:
    return [_dtype(hint) for hint in get_type_hints(kind).values()]


def _dtype(hint: Any) -> np.dtype[Any]:
    scalar = get_args(hint)[-1]
    return np.dtype((get_args(scalar) or [scalar])[0])
