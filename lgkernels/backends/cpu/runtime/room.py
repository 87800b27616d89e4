"""Memory that each part of a kernel has to itself."""

from typing import Any, NamedTuple

import torch
from numba.core import cgutils
from torch import Tensor

from lgkernels.backends.compiled.arguments import item_length
from lgkernels.backends.cpu.runtime.jit import inline
from lgkernels.backends.cpu.runtime.launch import REALS, empty, field_of
from lgkernels.backends.cpu.runtime.parts import Part, rows_of, spread
from lgkernels.backends.cpu.simd.fields import Field, row_bytes, zero_item
from lgkernels.backends.cpu.simd.lanes import REGISTER_BYTES
from lgkernels.backends.cpu.simd.macros import macro

# Any closer, and a core's prefetcher takes away the lines that the next thread is writing.
_GAP_BYTES = 8192


class PerPart(NamedTuple):
    """A field for each part, of so many bytes. With 0, they share the rows of one."""

    first: Field
    size: int


def room(whole: Part, like: Tensor, *shapes: tuple[int, int]) -> tuple[Tensor, list[PerPart]]:
    """Packed fields `[sites, channels]` with the items of `like`, which last as long as the tensor."""
    zero = zero_item(REALS[like.dtype], item_length(like))
    sizes = [sites * channels * len(zero) * REGISTER_BYTES + _GAP_BYTES for sites, channels in shapes]
    memory = empty((whole.parts * sum(sizes),), torch.uint8)
    address, fields = memory.data_ptr(), []
    for (_, channels), size in zip(shapes, sizes, strict=True):
        fields.append(PerPart(Field(address, channels, zero), size))
        address += whole.parts * size
    return memory, fields


@inline
def own(fields: PerPart, part: Part) -> Field:
    return Field(fields.first.address + part.number * fields.size, fields.first.channels, fields.first.zero)


@macro
def _clear(builder: Any, address: Any, size: Any) -> None:
    cgutils.memset(builder, builder.inttoptr(address, cgutils.voidptr_t), size, 0)


@inline
def cleared(fields: PerPart, part: Part) -> Field:
    field, (start, stop) = own(fields, part), rows_of(part)
    if fields.size:
        _clear(field.address, fields.size)
    else:
        _clear(field.address + start * row_bytes(field), (stop - start) * row_bytes(field))
    return field


def accumulate(kernel: Any, whole: Part, like: list[Tensor], *arguments: Any) -> tuple[Tensor, ...]:
    """The gradients to which `kernel(part, *arguments, *gradients)` adds, once it has `cleared` them.

    A site adds to its neighbours. So parts that are not whole lattices each add to their own copy.
    """
    is_shared = whole.grain > 1
    grads = [empty(each.shape if is_shared else (whole.parts, *each.shape), each.dtype) for each in like]
    fields = (PerPart(field_of(grad, grad.shape[-3]), 0 if is_shared else grad[0].nbytes) for grad in grads)
    spread(kernel, whole, *arguments, *fields)
    return tuple(grads if is_shared else (grad.sum(0) for grad in grads))
