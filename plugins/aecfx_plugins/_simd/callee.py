"""Kernels as other kernels call them: translated for LLVM, and optimised only in their caller.

numba would optimise each one and make machine code of it, and then do both again in every caller
up the line. This builds on its private classes, which is why pyproject.toml caps its version.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler, registry, types

from aecfx.dsp import kernel


class _Entry(codegen.JITCodeLibrary):
    def finalize(self) -> None:
        """Link what its callees call, too."""
        libraries = self._linking_libraries
        for library in libraries:
            if isinstance(library, _Unoptimised):
                libraries += [one for one in library._linking_libraries if one not in libraries]
        super().finalize()

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Without numba's first round, which only prunes reference counting."""
        made = self._codegen._module_pass_manager()
        manager, builder = made if isinstance(made, tuple) else (made, None)  # as in numba 0.61
        manager.run(self._final_module, *filter(None, [builder]))


class _Unoptimised(_Entry):
    """It is only ever linked into other libraries."""

    @property
    def codegen(self) -> Any:
        """Once it is finished, numba only wants to hand it an environment, which it never reads."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self.finalize()
        return 0


class _EntryCompiler(compiler.Compiler):
    library_class: Any = _Entry

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        return super().compile_extra(function)


class _CalleeCompiler(_EntryCompiler):
    library_class = _Unoptimised


class _Callee(registry.CPUDispatcher):
    def get_call_template(self, arguments: Any, named: Any) -> Any:
        """One version for all constant arguments: LLVM folds them where it inlines."""
        return super().get_call_template([types.unliteral(one) for one in arguments], named)


class _CalledFromBoth(registry.CPUDispatcher):
    callee: Any

    @property
    def _numba_type_(self) -> Any:
        return self.callee._numba_type_


def callee(function: Callable[..., Any], is_specialised: bool = False, **options: Any) -> Any:
    hidden = dict.fromkeys(["no_cpython_wrapper", "no_cfunc_wrapper"], True)
    made = kernel(function, cache=False, pipeline_class=_CalleeCompiler, **hidden, **options)
    if made is not function and not is_specialised:
        made.__class__ = _Callee
    return made


def entry(function: Callable[..., Any], **options: Any) -> Any:
    """A kernel that Python calls. Other kernels get a callee in its place."""
    made: Any = kernel(function, pipeline_class=_EntryCompiler, no_cfunc_wrapper=True, **options)
    if made is not function:  # it is the same under NUMBA_DISABLE_JIT=1
        made.__class__, made.callee = _CalledFromBoth, callee(function, **options)
    return made
