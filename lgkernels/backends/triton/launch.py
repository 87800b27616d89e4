"""Starting a kernel, and the share of the work that each of its programs takes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends import requirements
from lgkernels.backends.compiled import source_digest
from lgkernels.backends.triton.runtime.internals import add_to_cache_key, mend_interpreter

_INTERPRETING = triton.knobs.runtime.interpret
BLOCK = tl.constexpr(128)

# One stage, since pipelining would multiply the layers' shared memory. Triton's default for fusion varies.
OPTIONS = {"num_warps": 4, "num_stages": 1, "enable_fp_fusion": True}


def options_for(arguments: tuple[Any, ...], is_nvidia: bool = not torch.version.hip) -> dict[str, Any]:
    """An argument may name the `warps` of a program, or the `most_registers` of a thread.

    To fit more warps, ptxas spills a few in some samplers. A limit that is given outright stops that.
    """
    limits = [255 for argument in arguments if getattr(argument, "takes_any_registers", False)]
    limits += [argument.most_registers for argument in arguments if getattr(argument, "most_registers", None)]
    warps = [argument.warps.value for argument in arguments if hasattr(argument, "warps")]
    options = OPTIONS | {"num_warps": warps[-1]} if warps else OPTIONS
    return options | {"maxnreg": min(limits)} if limits and is_nvidia else options


def kernel(function: Callable[..., None]) -> Any:
    """Compile an entry point, whose first parameter counts its items. Its integers' values never recompile it."""
    integers = [name for name, kind in function.__annotations__.items() if kind is tl.int64 or kind is tl.uint64]
    result = triton.jit(function, do_not_specialize=integers)
    add_to_cache_key(result, source_digest())
    return result


def empty(shape: Sequence[int], dtype: torch.dtype, like: Tensor) -> Tensor:
    return like.new_empty(shape, dtype=dtype)


def launch(kernel: Any, count: int, *arguments: Any, block: int = BLOCK.value, columns: tuple[int, ...] = ()) -> None:
    """Run `kernel` on `count` items, `block` to a program. `columns` are further, short axes of the grid."""
    if count and all(columns):
        _start(kernel, (-(-count // block), *columns), (count, *arguments))


def prepare(
    kernel: Any, count: int, *arguments: Any, block: int = BLOCK.value, columns: tuple[int, ...] = ()
) -> Callable[..., None]:
    """A `launch` to repeat, with the kernel compiled and loaded. Its device must be `selected` for each call.

    The parameters that `arguments` leaves over must be `tl.int64`, and each call supplies them.
    """
    grid, fixed = (-(-count // block), *columns), (count, *arguments)
    if isinstance(kernel, triton.JITFunction) and _can_run(device := _device_of(fixed)):
        with selected(device):
            later = [0] * (len(kernel.arg_names) - len(fixed))
            compiled = kernel.run(*fixed, *later, grid=grid, warmup=True, **options_for(fixed))
            # This skips the binding of arguments and the search for compiled code, which take most of a launch.
            if hasattr(compiled, "__getitem__"):
                return partial(compiled[(*grid, 1, 1)[:3]], *fixed)
    return lambda *later: _start(kernel, grid, (*fixed, *later))


def selected(device: torch.device) -> AbstractContextManager[object]:
    """Triton launches on the current device, whichever holds the tensors."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def tensors_in(arguments: tuple[Any, ...]) -> Iterator[Tensor]:
    for argument in arguments:
        if isinstance(argument, Tensor):
            yield argument
        elif isinstance(argument, tuple):
            yield from tensors_in(argument)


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
        kernel[grid](*arguments, **options_for(arguments))


if _INTERPRETING and triton.__version__.startswith("3.6."):
    mend_interpreter()


@triton.jit
def items(count: tl.tensor, block: tl.constexpr = BLOCK) -> tuple[tl.tensor, tl.tensor]:
    """This program's indices, and which of them exist. The others repeat the last, so that loads need no mask."""
    index = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    return tl.minimum(index, count - 1), index < count
