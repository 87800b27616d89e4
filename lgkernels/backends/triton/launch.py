"""Starting a kernel, and the share of the work that each of its programs takes."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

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
        plain = [reals(argument) if isinstance(argument, Tensor) else argument for argument in arguments]
        _start(kernel, (-(-count // block), *columns), (count, *plain))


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


def _start(kernel: Any, grid: tuple[int, ...], arguments: tuple[Any, ...]) -> None:
    device = next(tensors_in(arguments)).device
    if device.type != "cuda" and not (device.type == "cpu" and _INTERPRETING):
        raise ValueError(
            f"the triton back end is forced, but the tensors are on {device}: move them to a GPU. "
            "For CPU tensors, start Python with TRITON_INTERPRET=1."
        )
    # Triton launches on the current device, whichever holds the tensors. Its interpreter computes with numpy,
    # which would warn of the branches that `where` discards.
    with np.errstate(all="ignore") if _INTERPRETING else torch.cuda.device(device):
        kernel[grid](*arguments, **OPTIONS)


@triton.jit
def items(count: tl.tensor, block: tl.constexpr = BLOCK) -> tuple[tl.tensor, tl.tensor]:
    """This program's indices, and which of them exist. The others repeat the last, so that loads need no mask."""
    index = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    return tl.minimum(index, count - 1), index < count


@triton.jit
def number(value: tl.tensor, tensor: tl.tensor) -> tl.tensor:
    """A `tl.float64` argument in the precision of the tensor that `tensor` points to."""
    return tl.full((), value, tensor.dtype.element_ty)
