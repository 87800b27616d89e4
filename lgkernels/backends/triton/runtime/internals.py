"""Every private name of Triton's that lgkernels leans on."""

from collections.abc import Callable
from typing import Any

import triton


def at_compile_time(choose: Callable[..., tuple[Any, list[Any]]]) -> Any:
    """Make a function for kernels to call, which `choose` replaces by a `triton.jit` function and its arguments."""

    def call(*arguments: Any, _semantic: Any = None, _generator: Any = None) -> Any:
        function, flat = choose(*arguments)
        return function(*flat) if _generator is None else _generator.call_JitFunction(function, flat, {})

    vars(call)["__triton_builtin__"] = True
    return call


def add_to_cache_key(kernel: Any, text: str) -> None:
    if isinstance(kernel, triton.JITFunction):
        kernel._unsafe_update_src(f"{kernel.src}# {text}\n")


def mend_interpreter() -> None:
    """Triton 3.6 makes a loop's bound by `int` of an array with one entry, which NumPy refuses from 2.4 on."""
    from triton.runtime import interpreter

    patch_tensor = interpreter._patch_lang_tensor

    def mended(tensor: type, scope: Any) -> None:
        patch_tensor(tensor, scope)
        scope.set_attr(tensor, "__index__", lambda self: int(self.handle.data.item()))

    interpreter._patch_lang_tensor = mended
