"""Functions that get machine code only within the kernels that call them.

Numba would also give each its own. A kernel would call that when it has just been compiled, and its own copy when it
comes from the cache. The two fuse other multiply-adds, so a seed's first run would round differently from later ones.
"""

from collections.abc import Callable
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):
    def _finalize_final_module(self) -> None:
        self._finalized = True


class ForLinking(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        self.state.library, self.state.flags.no_compile = _Library(context.codegen(), function.__qualname__), True
        result = super().compile_extra(function)
        # Callers find a variant by its entry point, which is never called, but must be a built-in method of its own.
        entry_point = object().__dir__
        context.insert_user_function(entry_point, result.fndesc, [result.library])
        return result._replace(entry_point=entry_point)
