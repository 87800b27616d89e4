"""How many sites a program of the samplers takes. With LGKERNELS_TUNE set, each kernel tries a few, once."""

import hashlib
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
import triton.language as tl
from torch import Tensor
from triton.runtime.cache import get_cache_manager
from triton.testing import do_bench

from lgkernels.backends.compiled import source_digest
from lgkernels.backends.triton.launch import prepare, selected, tensors_in
from lgkernels.backends.triton.samplers.state import State

_WARPS = 4, 2, 8
# With fewer items, a kernel takes no longer than its launch.
_FEWEST_ITEMS = 2**16


def prepare_tuned(
    kernel: Any, count: int, state: State, *arguments: Any, columns: tuple[int, ...] = ()
) -> Callable[..., None]:
    """`prepare`, for a kernel whose threads do not work together, so that the choice changes no result."""

    def with_warps(warps: int) -> Callable[..., None]:
        return prepare(
            kernel, count, state._replace(warps=tl.constexpr(warps)), *arguments, block=32 * warps, columns=columns
        )

    if not os.environ.get("LGKERNELS_TUNE") or count < _FEWEST_ITEMS:
        return with_warps(state.warps.value)
    device, everything = state.current.device, (state, *arguments)
    key = source_digest(), _name_of(device), kernel.fn.__name__, count.bit_length(), _kinds(everything)
    folder = get_cache_manager(hashlib.sha256(repr(key).encode()).hexdigest())
    if (path := folder.get_file("warps")) is None:
        # Stand-ins for the arguments that each call supplies. They name copies of the links, so they must differ.
        later = range(len(kernel.arg_names) - 1 - len(everything))
        # Most kernels work in place. The copies wait on the host, since a batch may fill the device.
        saved = [(tensor, tensor.to("cpu", copy=True)) for tensor in tensors_in(everything)]
        try:
            with selected(device):
                best = min(_WARPS, key=lambda warps: _milliseconds(partial(with_warps(warps), *later)))
        finally:
            for tensor, before in saved:
                tensor.copy_(before)
        path = folder.put(best, "warps", binary=False)
    return with_warps(int(Path(path).read_text()))


def _kinds(argument: Any) -> Any:
    """All that a kernel is compiled for."""
    if isinstance(argument, tuple):
        return tuple(map(_kinds, argument))
    return argument.dtype if isinstance(argument, Tensor) else None if type(argument) in (int, float) else argument


def _name_of(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


def _milliseconds(call: Callable[[], None]) -> float:
    return do_bench(call, warmup=5, rep=25, return_mode="median")
