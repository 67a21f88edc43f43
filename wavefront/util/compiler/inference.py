"""Type inference that remembers.

numba tries all of an operator's templates anew at each use of it, and types a recursive function
anew at each call of itself.
"""

from __future__ import annotations

from functools import cache
from typing import Any

from numba import types
from numba.core.errors import NumbaWarning, WarningsFixer  # type: ignore[attr-defined]
from numba.core.typeinfer import TypeInferer
from numba.core.typing import Context
from numba.extending import models, register_model


def infer_types(state: Any) -> None:
    """Give a compiler's state the types of its variables, calls and result."""
    state.typingctx = _view(state.typingctx)
    state.targetctx = state.targetctx.subtarget(typing_context=state.typingctx)
    if _infer(_Inferer, state).assumed not in (None, state.return_type):
        _infer(TypeInferer, state)


def _infer(kind: type[TypeInferer], state: Any) -> Any:
    context, target = state.typingctx, state.targetctx.target
    inferer = kind(context, state.func_ir, warnings := WarningsFixer(NumbaWarning))
    with context.callstack.register(target, inferer, state.func_id, state.args), warnings:
        for index, name in enumerate(state.func_ir.arg_names):
            inferer.seed_argument(name, index, state.args[index])
        inferer.build_constraint()
        inferer.propagate()
        state.typemap, state.return_type, state.calltypes = inferer.unify()
    return inferer


class _Inferer(TypeInferer):
    """It keeps its first guess at the result of a recursive call, which may prove too narrow."""

    assumed: Any = None

    def return_types_from_partial(self) -> Any:
        if self.assumed is None:
            self.assumed = super().return_types_from_partial()
        return self.assumed


class _View(Context):
    """numba's typing context, whose other users see no change."""

    def __init__(self, shared: Context) -> None:
        self.__dict__ = vars(shared)

    def resolve_value_type(self, value: Any) -> Any:
        kind = self._lookup_global(value)
        return _twin(kind) if type(kind) is types.Function else super().resolve_value_type(value)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        remembers = isinstance(function, _Function) and not keywords
        known = remembers and function.signatures.get(tuple(arguments))
        return known or super().resolve_function_type(function, arguments, keywords)


_view = cache(_View)


class _Function(types.Function):
    """A function that gains a template gets a new type, and so a twin that knows nothing yet."""

    def __init__(self, original: types.Function) -> None:
        super().__init__(original.templates)
        self.signatures: dict[tuple[Any, ...], Any] = {}

    def get_call_type(self, context: Context, arguments: Any, keywords: Any) -> Any:
        if keywords:
            return super().get_call_type(context, arguments, keywords)
        if (key := tuple(arguments)) not in self.signatures:
            self.signatures[key] = super().get_call_type(context, arguments, keywords)
        return self.signatures[key]


_twin = cache(_Function)
register_model(_Function)(models.OpaqueModel)
