"""Starting a kernel, and the share of the work that each of its programs takes."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends import requirements
from lgkernels.backends.triton.cache import Cache

_INTERPRETING = triton.knobs.runtime.interpret
BLOCK = tl.constexpr(128)

# One stage, since pipelining would multiply the layers' shared memory. Triton's default for fusion varies.
OPTIONS = {"num_warps": 4, "num_stages": 1, "enable_fp_fusion": True}


def kernel(function: Callable[..., None]) -> Any:
    """An entry point, whose first parameter counts its items. The values of its integers never recompile it."""
    integers = [name for name, kind in function.__annotations__.items() if kind is tl.int64 or kind is tl.uint64]
    return triton.jit(function, do_not_specialize=integers)


def launch(kernel: Any, count: int, *arguments: Any, block: int = BLOCK.value, columns: tuple[int, ...] = ()) -> None:
    """Run `kernel` on `count` items, `block` to a program. `columns` are further, short axes of the grid.

    A tensor that the kernel writes must be contiguous. All others may be any view.
    """
    if count and all(columns):
        _start(kernel, (-(-count // block), *columns), (count, *_plain(arguments)))


def prepare(
    kernel: Any, count: int, *arguments: Any, block: int = BLOCK.value, columns: tuple[int, ...] = ()
) -> Callable[..., None]:
    """A `launch` to repeat, with the kernel compiled and loaded. Its device must be `selected` for each call.

    The parameters that `arguments` leaves over must be `tl.int64`, and each call supplies them. Tensors must be
    contiguous, so that the kernel sees what is written to them later.
    """
    grid, fixed = (-(-count // block), *columns), (count, *_plain(arguments))
    if isinstance(kernel, triton.JITFunction) and _can_run(device := _device_of(fixed)):
        with selected(device):
            later = [0] * (len(kernel.arg_names) - len(fixed))
            compiled = kernel.run(*fixed, *later, grid=grid, warmup=True, **OPTIONS)
            # This skips the binding of arguments and the search for compiled code, which take most of a launch.
            if hasattr(compiled, "__getitem__"):
                return partial(compiled[(*grid, 1, 1)[:3]], *fixed)
    return lambda *later: _start(kernel, grid, (*fixed, *later))


def selected(device: torch.device) -> AbstractContextManager[object]:
    """Triton launches on the current device, whichever holds the tensors."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def reals(tensor: Tensor) -> Tensor:
    """The numbers as a kernel reads them: real, contiguous, and with no sign or conjugation left pending."""
    tensor = tensor.detach().resolve_conj().resolve_neg().contiguous()
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def tensors_in(arguments: tuple[Any, ...]) -> Iterator[Tensor]:
    for argument in arguments:
        if isinstance(argument, Tensor):
            yield argument
        elif isinstance(argument, tuple):
            yield from tensors_in(argument)


def _plain(arguments: tuple[Any, ...]) -> list[Any]:
    return [reals(argument) if isinstance(argument, Tensor) else argument for argument in arguments]


def _device_of(arguments: tuple[Any, ...]) -> torch.device:
    return next(tensors_in(arguments)).device


def _can_run(device: torch.device) -> bool:
    if device.type == "cuda":
        _check_gpu(device)
    return device.type == "cuda" or (device.type == "cpu" and _INTERPRETING)


@cache
def _check_gpu(device: torch.device) -> None:
    requirements.refuse(requirements.gpu_problem(device))


def _start(kernel: Any, grid: tuple[int, ...], arguments: tuple[Any, ...]) -> None:
    if not _can_run(device := _device_of(arguments)):
        raise ValueError(
            f"the triton back end is forced, but the tensors are on {device}: move them to a GPU. "
            "For CPU tensors, start Python with TRITON_INTERPRET=1."
        )
    # The interpreter computes with numpy, which would warn of the branches that `where` discards.
    with np.errstate(all="ignore") if _INTERPRETING else selected(device):
        kernel[grid](*arguments, **OPTIONS)


def _mend_interpreter() -> None:
    """Triton 3.6 makes a loop's bound by `int` of an array with one entry, which NumPy refuses from 2.4 on."""
    from triton.runtime import interpreter

    patch_tensor = interpreter._patch_lang_tensor

    def mended(tensor: type, scope: Any) -> None:
        patch_tensor(tensor, scope)
        scope.set_attr(tensor, "__index__", lambda self: int(self.handle.data.item()))

    interpreter._patch_lang_tensor = mended


if _INTERPRETING and triton.__version__.startswith("3.6."):
    _mend_interpreter()
if triton.knobs.cache.manager_class is None:
    triton.knobs.cache.manager_class = Cache


@triton.jit
def items(count: tl.tensor, block: tl.constexpr = BLOCK) -> tuple[tl.tensor, tl.tensor]:
    """This program's indices, and which of them exist. The others repeat the last, so that loads need no mask."""
    index = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    return tl.minimum(index, count - 1), index < count


@triton.jit
def number(value: tl.tensor, tensor: tl.tensor) -> tl.tensor:
    """A `tl.float64` argument in the precision of the tensor that `tensor` points to."""
    return tl.full((), value, tensor.dtype.element_ty)
