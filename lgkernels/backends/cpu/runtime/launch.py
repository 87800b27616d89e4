"""From torch tensors to kernel calls. An op's kernel works on the rows from `start` to `stop`."""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lgkernels.backends.compiled.arguments import item_length, numbers_and_constants
from lgkernels.backends.cpu.runtime.huge_pages import ask_for_huge_pages
from lgkernels.backends.cpu.runtime.threads import run_tasks
from lgkernels.backends.cpu.simd.fields import Field, aligned_zeros, zero_item
from lgkernels.backends.cpu.simd.lanes import lane_count
from lgkernels.backends.cpu.simd.macros import Static
from lgkernels.formulas.records import Formula

# A thread pays for its start after about this many 2×2 products.
_PRODUCTS_PER_THREAD = 20_000

# From this size on, an allocation is often fresh from the system.
_FRESH_BYTES = 2**22

REALS = {
    torch.complex64: np.float32,
    torch.complex128: np.float64,
    torch.float32: np.float32,
    torch.float64: np.float64,
}

_ON_THE_CPU = torch.empty(0, device="cpu")

static = cache(Static)


def field_of(tensor: Tensor, channels: int = 1) -> Field:
    """The tensor must be `plain`, and outlive the kernel's call."""
    return Field(tensor.data_ptr(), channels, zero_item(REALS[tensor.dtype], item_length(tensor)))


def with_settings(formula: Formula, settings: tuple[Any, ...]) -> tuple[Static, tuple[float, ...]]:
    """The formula with its constant, as `apply` takes them, and its numbers."""
    numbers, constants = numbers_and_constants(settings)
    return static((formula.__name__, *constants)), tuple(map(float, numbers))


def empty(shape: Sequence[int], dtype: torch.dtype, like: Tensor = _ON_THE_CPU) -> Tensor:
    tensor = like.new_empty(size=shape, dtype=dtype)
    if tensor.nbytes >= _FRESH_BYTES:
        ask_for_huge_pages(tensor.data_ptr(), tensor.nbytes)
    return tensor


def scratch(like: Tensor, *shape: int, length: int = 0) -> np.ndarray:
    """Packed items for one thread, as long as those of `like` unless `length` says otherwise."""
    return aligned_zeros((*shape, length or item_length(like), lane_count(REALS[like.dtype])), REALS[like.dtype])


def spread(work: Callable[..., None], rows: int, cost: int, *arguments: Any) -> None:
    """Call `work(start, stop, *arguments)` for all rows, each of which costs about `cost` matrix products."""
    threads = _threads(rows * cost)
    if threads == 1:
        work(0, rows, *arguments)
    else:
        run_tasks(lambda task: work(*_part(task, threads, rows), *arguments), threads)


def accumulate(work: Callable[..., None], cost: int, links: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
    """The gradients of `links` and `fields`, to which `work(start, stop, *gradients)` adds.

    A site adds to its neighbours. So threads take whole lattices, or else each adds to its own copy.
    """
    rows = math.prod(links.shape[:-3])
    volume = math.prod(links.shape[-3 - links.shape[-3] : -3])
    lattices, threads = rows // volume, _threads(rows * cost)
    whole = lattices % threads == 0 or lattices >= 4 * threads
    shapes = [tensor.shape for tensor in (links, *fields)]
    copies = [[empty(shape, links.dtype) for shape in shapes] for _ in range(1 if whole else threads)]
    # Made here, since each of torch's calls in a thread would hand the GIL back and forth.
    views = [[(grad.flatten(0, -4).numpy(), field_of(grad, grad.shape[-3])) for grad in grads] for grads in copies]

    def part(task: int) -> None:
        arrays, grads = zip(*views[0 if whole else task], strict=True)
        start, stop = (n * volume for n in _part(task, threads, lattices)) if whole else _part(task, threads, rows)
        for array in arrays:
            array[slice(start, stop) if whole else slice(None)] = 0
        work(start, stop, *grads)

    run_tasks(part, threads)
    return tuple(reduce(Tensor.add_, each) for each in zip(*copies, strict=True))


def _threads(products: int) -> int:
    return 1 if products < 2 * _PRODUCTS_PER_THREAD else min(products // _PRODUCTS_PER_THREAD, torch.get_num_threads())


def _part(task: int, tasks: int, count: int) -> tuple[int, int]:
    return count * task // tasks, count * (task + 1) // tasks
