"""Numba's pipeline, changed so that a kernel goes through LLVM once.

Numba optimises each function and emits its machine code, and does both again inside every function that calls it.
Here a piece stays unoptimised until the kernel that uses it is whole. This rests on Numba's private classes, so
``compiled.py`` uses it only with versions that it was tested on.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler, config, typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass

_NEEDLESS_PASSES = (
    untyped_passes.InlineClosureLikes, untyped_passes.MakeFunctionToJitFunction, untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll, untyped_passes.WithLifting, untyped_passes.InlineInlinables,
    typed_passes.InlineOverloads,
)  # fmt: skip
"""They serve inner functions, comprehensions, literals and inlining by Numba, which no kernel has."""


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout


class _PieceLibrary(_Library):
    def finalize(self) -> None:
        self._finalized = True


class _KernelLibrary(_Library):
    unrolls = False
    """Most of our loops are short or in vectors already. Unrolling them would only double LLVM's time."""

    def finalize(self) -> None:
        self._own = {function.name for function in self.get_defined_functions()}
        libraries = self._linking_libraries
        for library in libraries:  # It grows as pieces bring their own.
            if isinstance(library, _PieceLibrary):
                libraries += [one for one in dict.fromkeys(library._linking_libraries) if one not in libraries]
        super().finalize()

    def _optimize_final_module(self) -> None:
        """Once it is known that nothing else calls a piece, its unused arguments go, and so does its own copy."""
        for function in self.get_defined_functions():
            if function.name not in self._own and not function.name.startswith("NRT_"):
                function.linkage = llvm.Linkage.internal
        options = llvm.create_pipeline_tuning_options(speed_level=int(config.OPT))
        options.loop_vectorization, options.slp_vectorization, options.loop_unrolling = True, False, self.unrolls
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _UnrolledLibrary(_KernelLibrary):
    unrolls = True


def _only_borrows_arrays(state: Any) -> bool:
    """A piece that neither makes nor returns an array need not count references, which are half of its code."""
    steps = [found for step, found in state.calltypes.items() if "getitem" not in getattr(step, "op", "")]
    results = [state.return_type, *(step.return_type for step in steps if step is not None)]
    models = state.targetctx.data_model_manager
    return state.library_class is _PieceLibrary and not any(models[kind].contains_nrt_meminfo() for kind in results)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "jkengine_lowering"

    def run_pass(self, state: Any) -> bool:
        state.library = state.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        if _only_borrows_arrays(state):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        if state.library_class is not _PieceLibrary:
            state.library.enable_object_caching()
            return bool(super().run_pass(state))
        state.flags.no_compile = True
        super().run_pass(state)
        state.library.finalize()
        # Numba knows a function by its entry from Python, which must be a built-in. A piece's is never called.
        state["cr"] = state["cr"]._replace(cfunc=object().__sizeof__)
        state.targetctx.insert_user_function(state["cr"].cfunc, state["cr"].fndesc, [state.library])
        return True


def _pipeline(library_class: type) -> type:
    class Pipeline(compiler.CompilerBase):
        def define_pipelines(self) -> list[Any]:
            self.state.library_class = library_class
            manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
            manager.passes = [
                (_Lowering if step is typed_passes.NativeLowering else step, description)
                for step, description in manager.passes
                if step not in _NEEDLESS_PASSES
            ]
            manager.finalize()
            return [manager]

    return Pipeline


PIECE, KERNEL, UNROLLED_KERNEL = map(_pipeline, (_PieceLibrary, _KernelLibrary, _UnrolledLibrary))
