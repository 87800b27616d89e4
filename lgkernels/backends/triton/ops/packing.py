"""Links in the form in which kernels walk them, and other fields in that same form."""

from collections.abc import Sequence

import torch

from lgkernels.backends.compiled.arguments import Operand, Packed, item_length, site_count
from lgkernels.backends.triton.fields import Field, field_of, field_to_gather, new_field


def packed(links: Operand, reads: float) -> Operand:
    """The links for kernels that read each of them so many times."""
    if isinstance(links, Packed):
        return links
    field = field_to_gather(links, links.shape[-3], reads)
    return Packed(links, field) if field[0].is_sorted.value else links


def empty_as(links: Operand, shape: Sequence[int], dtype: torch.dtype) -> Operand:
    if not isinstance(links, Packed):
        return links.new_empty(shape, dtype=dtype)
    like, first = links.like.new_empty((), dtype=dtype).expand(shape), links.data[0]
    rows, channels = site_count(links.like), links.like.shape[-3]
    return Packed(like, new_field(rows, item_length(like), first.data, channels, True, is_dual=first.is_dual.value))


def operand_of(operand: Operand) -> Field:
    return operand.data if isinstance(operand, Packed) else field_of(operand)


def to_gather(operand: Operand, channels: int, reads: float) -> Field:
    return operand.data if isinstance(operand, Packed) else field_to_gather(operand, channels, reads)
