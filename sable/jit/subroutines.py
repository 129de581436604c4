"""Functions that only compiled code calls.

`numba.njit` would optimise each function and make machine code for it, and then do both again
inside each of its callers, at every level. A subroutine is only translated to LLVM's language.
The function that Python calls then optimises all that it uses, once.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
from numba import extending
from numba.core import codegen, compiler
from numba.core.registry import cpu_target

Function = TypeVar("Function", bound=Callable[..., Any])


# Numba's passes for closures, literals and array expressions, which a subroutine may not use.
_IDLE_PASSES = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables"),
    *("RewriteSemanticConstants", "DeadBranchPrune", "FindLiterallyCalls", "LiteralUnroll"),
    *("LiteralPropagationSubPipelinePass", "InlineOverloads", "NopythonRewrites"),
}


OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

# Without Numba's runtime, passing an array counts no references.
_INNER_OPTIONS = OPTIONS | {"no_cpython_wrapper": True, "_nrt": False}


def subroutine(function: Function) -> Function:
    """Compile a function that only compiled code calls, by position. It cannot allocate."""
    return _callable(function, _INNER_OPTIONS)


def inlined(function: Function) -> Function:
    """A `subroutine` for inner loops, whose lanes must stay in registers."""
    return _callable(function, _INNER_OPTIONS | {"forceinline": True})


def _callable(function: Function, options: dict[str, Any]) -> Function:
    translated = functools.cache(functools.partial(_translate, function, options))

    @functools.wraps(function)
    def typer(_: Any, *kinds: Any) -> Any:
        result = translated(kinds)

        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            context.add_linking_libs([result.library])
            return context.call_internal(builder, result.fndesc, signature, arguments)

        return result.signature, lower

    typing_context = inspect.Parameter("context", inspect.Parameter.POSITIONAL_ONLY)
    parameters = typing_context, *inspect.signature(function).parameters.values()
    cast(Any, typer).__signature__ = inspect.Signature(parameters)
    found: Any = extending.intrinsic(typer)
    found.py_func = function
    return cast(Function, found)


def _translate(function: Callable[..., Any], options: dict[str, Any], kinds: Any) -> Any:
    flags: Any = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, options | {"nopython": True})
    flags.no_compile = True
    contexts = cpu_target.typing_context, cpu_target.target_context
    library = _UnoptimisedLibrary(cpu_target.target_context.codegen(), function.__name__)
    return compiler.compile_extra(*contexts, function, kinds, None, flags, {}, library, _FewPasses)


class _FewPasses(compiler.Compiler):
    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for each in pipelines:
            each.passes = [step for step in each.passes if step[0].__name__ not in _IDLE_PASSES]
        return pipelines


class _UnoptimisedLibrary(codegen.JITCodeLibrary):
    """A subroutine's code, which is only ever linked into its callers."""

    def _optimize_functions(self, module: Any) -> None:
        """Only put variables in registers, so that each caller has less to copy."""
        module.data_layout = str(self.codegen.target_data)
        if not hasattr(llvm.create_new_function_pass_manager(), "add_sroa_pass"):
            super()._optimize_functions(module)  # llvmlite has that pass only from 0.45
            return
        for function in module.functions:
            if not function.is_declaration:
                passes = llvm.create_new_function_pass_manager()
                passes.add_sroa_pass()
                passes.add_simplify_cfg_pass()
                passes.add_instruction_combine_pass()
                passes.run(function, self.codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
