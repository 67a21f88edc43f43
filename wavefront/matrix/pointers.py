"""Raw pointers for the kernels.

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
    """Keeps raw addresses, which in a copy would point to the original's memory or to none."""

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"cannot copy or pickle a {type(self).__name__}: it holds addresses")


class Addressable(Generic[Arrays]):
    """Holds a named tuple of arrays, which a kernel gets back from `address` with an `opener`."""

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
    pointers = types.BaseTuple.from_types(items, kind)

    @intrinsic
    def open_arrays(typing: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            table = context.get_value_type(pointers).as_pointer()
            return builder.load(builder.inttoptr(arguments[0], table))

        return pointers(types.int64), generate

    return open_arrays


def _caster(item: Any) -> Callable[[int], Any]:
    pointer = types.CPointer(item)

    @intrinsic
    def to_pointer(typing: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(pointer))

        return pointer(types.int64), generate

    return to_pointer


doubles = _caster(types.float64)  # from an address to the pointer to the doubles there
integers = _caster(types.int64)


@intrinsic
def shifted(typing: Any, pointer: Any, count: Any) -> Any:
    """``shifted(pointer, count)``: the pointer that many items further."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.int64), generate


@intrinsic
def address_of(typing: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], context.get_value_type(types.int64))

    return types.int64(pointer), generate


def array_at(address: int, size: int) -> Floats:
    """Return the doubles at an address as an array. The caller keeps their owner alive."""
    return np.frombuffer(memoryview((ctypes.c_double * size).from_address(address)), np.float64)


@cache
def _dtypes(kind: Any) -> list[np.dtype[Any]]:
    return [_dtype(hint) for hint in get_type_hints(kind).values()]


def _dtype(hint: Any) -> np.dtype[Any]:
    scalar = get_args(hint)[-1]
    return np.dtype((get_args(scalar) or [scalar])[0])
