"""Scratch memory that each task of a kernel has to itself."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from numba.core import cgutils
from torch import Tensor

from lgkernels.backends.compiled.arguments import Dual, batch_start, item_length
from lgkernels.backends.cpu.runtime.jit import inline
from lgkernels.backends.cpu.runtime.launch import REALS, empty, field_of
from lgkernels.backends.cpu.runtime.tasks import Task, rows_of, spread
from lgkernels.backends.cpu.simd.fields import DualField, Field, moved_by, parts_of, row_bytes, zero_item
from lgkernels.backends.cpu.simd.lanes import REGISTER_BYTES
from lgkernels.backends.cpu.simd.macros import macro

# The gap between two tasks' memory. With less, a core prefetches the lines that its neighbour is writing.
_GAP_BYTES = 8192


class PerTask(NamedTuple):
    """A field for each task, `size` bytes apart. With a size of 0, the tasks share the rows of one field."""

    first: Field
    size: int


def scratch(whole: Task, like: Tensor, *shapes: tuple[int, int]) -> tuple[Tensor, list[PerTask]]:
    """Allocate packed fields `[sites, channels]` of items like those of `like`. The tensor keeps them alive."""
    zero, is_dual = zero_item(REALS[like.dtype], item_length(like)), isinstance(like, Dual)
    sizes = [sites * channels * len(zero) * REGISTER_BYTES + _GAP_BYTES for sites, channels in shapes]
    memory = empty((1 + is_dual, total := whole.tasks * sum(sizes)), torch.uint8)
    address, fields = memory.data_ptr(), []
    for (_, channels), size in zip(shapes, sizes, strict=True):
        first: Any = DualField(address, channels, zero, address + total) if is_dual else Field(address, channels, zero)
        fields.append(PerTask(first, size))
        address += whole.tasks * size
    return memory, fields


@inline
def own(fields: PerTask, task: Task) -> Field:
    return moved_by(fields.first, task.number * fields.size)


@macro
def _clear(builder: Any, field: Field, size: Any) -> None:
    for part in parts_of(field):
        cgutils.memset(builder, builder.inttoptr(part.address, cgutils.voidptr_t), size, 0)


@inline
def cleared(fields: PerTask, task: Task) -> Field:
    field, (start, stop) = own(fields, task), rows_of(task)
    if fields.size:
        _clear(field, fields.size)
    else:
        _clear(moved_by(field, start * row_bytes(field)), (stop - start) * row_bytes(field))
    return field


def shares_of(like: Tensor, channels: int, copies: int) -> tuple[Tensor, PerTask]:
    """Allocate a copy of `like` for each task, along a new axis before the batch. The tasks share a single copy."""
    axis = batch_start(like)
    memory = empty((*like.shape[:axis], copies, *like.shape[axis:]), like.dtype, like)
    return memory, PerTask(field_of(memory, channels), like.shape[axis:].numel() * like.itemsize if copies > 1 else 0)


def accumulate(
    kernel: Any, whole: Task, like: list[Tensor], *arguments: Any, kind: Hashable = None, is_local: bool = False
) -> list[Tensor]:
    """Run `kernel(task, *arguments, *gradients)`, which clears the gradients and adds to them, and return those.

    Unless it `is_local`, a site adds to its neighbours. So tasks that are not whole lattices each have a copy.
    """
    if is_local or whole.grain > 1 or whole.tasks == 1:
        grads = [empty(each.shape, each.dtype, each) for each in like]
        spread(kernel, whole, *arguments, *(PerTask(field_of(grad, grad.shape[-3]), 0) for grad in grads), kind=kind)
        return grads
    shares = [shares_of(each, each.shape[-3], whole.tasks) for each in like]
    spread(kernel, whole, *arguments, *(fields for _, fields in shares), kind=kind)
    return [copies.sum(batch_start(copies)) for copies, _ in shares]
