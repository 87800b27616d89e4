"""From torch tensors to kernel calls. An op's kernel works on the rows from `start` to `stop`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lgkernels.backends.cpu.pages import ask_for_huge_pages
from lgkernels.backends.cpu.threads import run_tasks

# A kernel's `u1` argument: None compiles it for SU(2).
U1 = {"U2": True, "SU2": None}

# A thread pays for its start after about this many matrix products.
_PRODUCTS_PER_THREAD = 20_000

# From this size on, an allocation is often fresh from the system.
_FRESH_BYTES = 2**22

_REALS = {torch.complex64: np.float32, torch.complex128: np.float64}


def u1_of(algebra: Tensor) -> bool | None:
    return True if algebra.shape[-1] == 4 else None


def reals(tensor: Tensor, channels: bool = False) -> np.ndarray:
    """Matrices as `[rows, channels, 8]`, algebra as `[rows, channels, 3 or 4]`: a view, if contiguous."""
    array = tensor.contiguous().numpy(force=True)
    real = _REALS.get(tensor.dtype)
    shape = array.shape[:-2] if real else array.shape[:-1]
    shape = (math.prod(shape[:-1]), shape[-1]) if channels else (math.prod(shape), 1)
    return array.reshape(*shape, 4).view(real) if real else array.reshape(*shape, array.shape[-1])


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    tensor = torch.empty(shape, dtype=dtype, device="cpu")
    if tensor.nbytes >= _FRESH_BYTES:
        ask_for_huge_pages(tensor.data_ptr(), tensor.nbytes)
    return tensor


def like(tensor: Tensor) -> Tensor:
    return empty(tensor.shape, tensor.dtype)


def map_rows(
    kernel: Callable[..., None], cost: int, inputs: list[Tensor], outputs: list[Tensor], *arguments: Any
) -> tuple[Tensor, ...]:
    """Fill `outputs` with a kernel that treats every matrix or algebra element by itself."""
    arrays = [reals(tensor) for tensor in inputs + outputs]
    spread(kernel, len(arrays[0]), cost, *arrays, *arguments)
    return tuple(outputs)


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

    def part(task: int) -> None:
        arrays = [reals(tensor, channels=True) for tensor in copies[0 if whole else task]]
        start, stop = (n * volume for n in _part(task, threads, lattices)) if whole else _part(task, threads, rows)
        for array in arrays:
            array[slice(start, stop) if whole else slice(None)] = 0
        work(start, stop, *arrays)

    run_tasks(part, threads)
    return tuple(sum(others, first) for first, *others in zip(*copies, strict=True))


def _threads(products: int) -> int:
    return 1 if products < 2 * _PRODUCTS_PER_THREAD else min(products // _PRODUCTS_PER_THREAD, torch.get_num_threads())


def _part(task: int, tasks: int, count: int) -> tuple[int, int]:
    return count * task // tasks, count * (task + 1) // tasks
