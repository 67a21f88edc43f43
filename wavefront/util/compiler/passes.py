"""numba's passes, without the work that plain loops do not need.

Most of its passes end by finding every variable's lifetime, which only the last one uses, and that
only to release arrays. Others look for closures, lists, `with` and array expressions.
"""

from __future__ import annotations

import dis
import inspect
from collections import defaultdict
from collections.abc import Callable
from types import CodeType
from typing import Any

from numba import types
from numba.core import ir, ssa, typed_passes, untyped_passes
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.compiler_machinery import CompilerPass, PassManager, register_pass
from numba.core.ir_utils import build_definitions
from numba.core.postproc import PostProcessor
from numba.core.rewrites import rewrite_registry
from numba.core.transforms import canonicalize_cfg

from wavefront.util.compiler.inference import infer_types

_SPECIAL = {"literally", "literal_unroll"}  # calls that have a pass of their own


def is_plain(code: CodeType) -> bool:
    """Tell whether `pipeline` has all the passes that this code needs."""
    return not (
        code.co_flags & inspect.CO_GENERATOR
        or code.co_exceptiontable
        or dis.opmap["BUILD_LIST"] in code.co_code[::2]
        or _SPECIAL.intersection(code.co_names)
        or any(isinstance(constant, CodeType) for constant in code.co_consts)
    )


def pipeline() -> PassManager:
    """Return the passes, in numba's order."""
    manager = PassManager("plain")
    for each in _PASSES:
        manager.add_pass(each)
    manager.finalize()
    return manager


def _join_back_edges(state: Any) -> None:
    state.func_ir.blocks = canonicalize_cfg(state.func_ir.blocks)


def _rewrite_constants(state: Any) -> None:
    blocks = state.func_ir.blocks
    for kind in rewrite_registry.rewrites["before-inference"]:
        rewrite = kind(state)
        for label in blocks:
            while rewrite.match(state.func_ir, blocks[label], None, None):
                blocks[label] = rewrite.apply()


def _assign_once(state: Any) -> None:
    """Make the SSA form. For each variable, only the blocks that name it or need a phi change."""
    blocks = state.func_ir.blocks
    graph, naming = compute_cfg_from_blocks(blocks), defaultdict[str, set[int]](set)
    for label, block in blocks.items():
        for statement in block.body:
            for variable in statement.list_vars():
                naming[variable.name].add(label)
    frontiers, listed = ssa._iterated_domfronts(graph), ssa._CacheListVars()

    def only(labels: set[int]) -> dict[int, Any]:
        return {label: block for label, block in blocks.items() if label in labels}

    for name in ssa._find_defs_violators(blocks, graph):
        renamed, definitions = ssa._fresh_vars(only(naming[name]), name)
        blocks |= renamed
        touched = only(naming[name] | ssa._compute_phi_locations(frontiers, definitions))
        blocks |= ssa._fix_ssa_vars(touched, name, definitions, graph, frontiers, listed)
    state.func_ir._definitions = build_definitions(blocks)


def _strip_phis(state: Any) -> None:
    state.func_ir = typed_passes.PreLowerStripPhis()._strip_phi_nodes(state.func_ir)
    state.func_ir._definitions = build_definitions(state.func_ir.blocks)


def _fuse_array_expressions(state: Any) -> None:
    for use, call in state.calltypes.items():
        if call and isinstance(call.return_type, types.Array) and "getitem" not in use.op:
            typed_passes.NopythonRewrites().run_pass(state)
            return


def _release_arrays(state: Any) -> None:
    models = state.targetctx.data_model_manager
    counted = {kind for kind in set(state.typemap.values()) if models[kind].contains_nrt_meminfo()}
    if counted:
        PostProcessor(state.func_ir).run(emit_dels=True)
        for block in state.func_ir.blocks.values():
            block.body = [
                each
                for each in block.body
                if not isinstance(each, ir.Del) or state.typemap[each.value] in counted
            ]


def _as_pass(step: Callable[[Any], None]) -> Any:
    @register_pass(mutates_CFG=False, analysis_only=False)
    class Step(CompilerPass):
        _name = f"{__name__}.{step.__name__}"

        def __init__(self) -> None:
            super().__init__()

        def run_pass(self, state: Any) -> bool:
            step(state)
            return True

    return Step


_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    _as_pass(_join_back_edges),
    untyped_passes.RewriteSemanticConstants,
    untyped_passes.DeadBranchPrune,
    _as_pass(_rewrite_constants),
    untyped_passes.RewriteDynamicRaises,
    _as_pass(_assign_once),
    untyped_passes.DeadBranchPrune,
    _as_pass(infer_types),
    _as_pass(_strip_phis),
    typed_passes.InlineOverloads,
    _as_pass(_fuse_array_expressions),
    typed_passes.NoPythonSupportedFeatureValidation,
    _as_pass(_release_arrays),
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)
