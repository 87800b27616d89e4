"""Scratch memory that each task of a kernel has to itself."""

from typing import Any, NamedTuple

import torch
from numba.core import cgutils
from torch import Tensor

from lgkernels.backends.compiled.arguments import item_length
from lgkernels.backends.cpu.runtime.jit import inline
from lgkernels.backends.cpu.runtime.launch import REALS, empty, field_of
from lgkernels.backends.cpu.runtime.tasks import Task, rows_of, spread
from lgkernels.backends.cpu.simd.fields import Field, row_bytes, zero_item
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
    zero = zero_item(REALS[like.dtype], item_length(like))
    sizes = [sites * channels * len(zero) * REGISTER_BYTES + _GAP_BYTES for sites, channels in shapes]
    memory = empty((whole.tasks * sum(sizes),), torch.uint8)
    address, fields = memory.data_ptr(), []
    for (_, channels), size in zip(shapes, sizes, strict=True):
        fields.append(PerTask(Field(address, channels, zero), size))
        address += whole.tasks * size
    return memory, fields


@inline
def own(fields: PerTask, task: Task) -> Field:
    return Field(fields.first.address + task.number * fields.size, fields.first.channels, fields.first.zero)


@macro
def _clear(builder: Any, address: Any, size: Any) -> None:
    cgutils.memset(builder, builder.inttoptr(address, cgutils.voidptr_t), size, 0)


@inline
def cleared(fields: PerTask, task: Task) -> Field:
    field, (start, stop) = own(fields, task), rows_of(task)
    if fields.size:
        _clear(field.address, fields.size)
    else:
        _clear(field.address + start * row_bytes(field), (stop - start) * row_bytes(field))
    return field


def accumulate(kernel: Any, whole: Task, like: list[Tensor], *arguments: Any) -> tuple[Tensor, ...]:
    """Run `kernel(task, *arguments, *gradients)`, which clears the gradients and adds to them, and return those.

    A site adds to its neighbours. So tasks that are not whole lattices each add to their own copy.
    """
    is_shared = whole.grain > 1
    grads = [empty(each.shape if is_shared else (whole.tasks, *each.shape), each.dtype) for each in like]
    fields = (PerTask(field_of(grad, grad.shape[-3]), 0 if is_shared else grad[0].nbytes) for grad in grads)
    spread(kernel, whole, *arguments, *fields)
    return tuple(grads if is_shared else (grad.sum(0) for grad in grads))
